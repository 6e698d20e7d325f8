//! Numbers, times and bodies as text.

use std::fmt::Write;

use jiff::Timestamp;
use rowmq_api::{Body, indent_json};

use crate::i18n::{t, t_args};

/// The most of a text body to show. A browser is slow to lay out more.
const SHOWN_BYTES: usize = 256 << 10;
const DUMPED_BYTES: usize = 16 << 10;

/// Formats a count with commas between thousands. A count can be negative for a moment, and then
/// shows as 0.
pub(crate) fn count(count: impl TryInto<i64>) -> String {
    let digits = count.try_into().unwrap_or(i64::MAX).max(0).to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    Vec::from_iter(groups).join(",")
}

/// Rounds to two or three digits, with a suffix such as `k`.
pub(crate) fn approximate(value: f64) -> String {
    let units = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (size, unit) = units.into_iter().find(|(size, _)| value >= *size).unwrap_or((1.0, ""));
    let decimals = [100.0, 1.0].into_iter().position(|least| value / size >= least).unwrap_or(2);
    let text = format!("{:.decimals$}", value / size);
    let text = if decimals > 0 { text.trim_end_matches('0').trim_end_matches('.') } else { &text };
    format!("{text}{unit}")
}

pub(crate) fn bytes(count: i64) -> String {
    let mut size = count as f64;
    let mut units = ["B", "KiB", "MiB", "GiB", "TiB"].as_slice();
    while size >= 1000.0 && units.len() > 1 {
        size /= 1024.0;
        units = &units[1..];
    }
    format!("{} {}", approximate(size), units[0])
}

/// Formats a time in UTC, like every time in the console and in the logs.
pub(crate) fn time(time: Timestamp) -> String {
    time.strftime("%F %T").to_string()
}

pub(crate) fn duration(seconds: u64) -> String {
    match seconds {
        0..120 => t_args("{0} s", [&seconds]),
        120..7200 => t_args("{0} min", [&(seconds / 60)]),
        7200..172_800 => t_args("{0} h", [&(seconds / 3600)]),
        _ => t_args("{0} days", [&(seconds / 86_400)]),
    }
}

pub(crate) fn relative(time: Timestamp) -> String {
    match Timestamp::now().duration_since(time).as_secs() {
        0 => t("now").to_owned(),
        seconds @ 1.. => t_args("{0} ago", [&duration(seconds.unsigned_abs())]),
        seconds => t_args("in {0}", [&duration(seconds.unsigned_abs())]),
    }
}

pub(crate) fn excerpt(text: &str, chars: usize) -> String {
    text.char_indices()
        .nth(chars)
        .map_or_else(|| text.to_owned(), |(end, _)| format!("{}…", &text[..end]))
}

/// A short form of the body, for a table.
pub(crate) fn preview(body: &Body) -> String {
    match body {
        Body::Binary(binary) => t_args("binary, {0}", [&bytes(binary.len() as i64)]),
        _ => excerpt(&body.to_text(), 48),
    }
}

/// Returns the body as text to show, and whether that text is complete.
pub(crate) fn body(body: &Body) -> (String, bool) {
    if let Body::Binary(binary) = body {
        return (hex_dump(&binary[..binary.len().min(DUMPED_BYTES)]), binary.len() <= DUMPED_BYTES);
    }
    let text = body.to_text();
    if text.len() > SHOWN_BYTES {
        return (text[..text.floor_char_boundary(SHOWN_BYTES)].to_owned(), false);
    }
    let is_json =
        text.trim_start().starts_with(['{', '[']) && body.parse::<serde_json::Value>().is_ok();
    (if is_json { indent_json(&text) } else { text.into_owned() }, true)
}

fn hex_dump(bytes: &[u8]) -> String {
    let mut dump = String::new();
    for (line, bytes) in bytes.chunks(16).enumerate() {
        let digits: String = bytes.iter().map(|byte| format!("{byte:02x} ")).collect();
        let characters: String =
            bytes.iter().map(|&it| if it.is_ascii_graphic() { it.into() } else { '.' }).collect();
        let _ = writeln!(dump, "{:08x}  {digits:48} {characters}", line * 16);
    }
    dump
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_grouped_or_rounded() {
        assert_eq!(
            [0, 999, 1000, 1_234_567, -1].map(count),
            ["0", "999", "1,000", "1,234,567", "0"]
        );
        assert_eq!(
            [0.0, 0.05, 1.26, 100.0, 2500.0, 3e6].map(approximate),
            ["0", "0.05", "1.3", "100", "2.5k", "3M"]
        );
    }

    #[test]
    fn json_is_laid_out_with_its_values_untouched() {
        let json = r#"{"z":[12345678901234567890, {}], "a\\":"{\", "}"#;
        let expected =
            "{\n  \"z\": [\n    12345678901234567890,\n    {}\n  ],\n  \"a\\\\\": \"{\\\", \"\n}";
        assert_eq!(body(&json.into()), (expected.to_owned(), true));
        assert_eq!(body(&"{not json".into()).0, "{not json");
    }

    #[test]
    fn binary_is_dumped_as_hex() {
        assert_eq!(
            body(&vec![0xff, b'A'].into()).0,
            format!("00000000  ff 41 {} .A\n", " ".repeat(42))
        );
    }
}
