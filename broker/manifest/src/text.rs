//! Text as people save it: with a byte-order mark, in UTF-16, and with comments in JSON.

use std::borrow::Cow;

use rowmq_api::Invalid;

/// UTF-8 without its byte-order mark, if it has one.
pub fn without_bom(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    /// The encoding that PowerShell's `>` writes.
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// Detects the encoding from the byte-order mark, or from the zero bytes of the first two
    /// characters.
    pub fn of(start: &[u8]) -> Self {
        match start {
            [0xff, 0xfe, ..] | [1..0x80, 0, 1..0x80, 0, ..] => Self::Utf16Le,
            [0xfe, 0xff, ..] | [0, 1..0x80, 0, 1..0x80, ..] => Self::Utf16Be,
            _ => Self::Utf8,
        }
    }

    /// Converts the text to UTF-8. Text that was detected as UTF-8 is returned unchecked.
    pub fn convert(self, bytes: &[u8]) -> Result<Cow<'_, [u8]>, Invalid> {
        let unit = match self {
            Self::Utf8 => return Ok(bytes.into()),
            Self::Utf16Le => u16::from_le_bytes,
            Self::Utf16Be => u16::from_be_bytes,
        };
        let (pairs, odd) = bytes.as_chunks();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        // UTF-32 starts like UTF-16, but decodes with NULs between its characters.
        let text = text.ok().filter(|text| odd.is_empty() && !text.contains('\0'));
        let broken = || Invalid::new("", "starts as UTF-16 and is not; save it as UTF-8");
        Ok(text.ok_or_else(broken)?.into_bytes().into())
    }
}

/// Whether a line of JSON is a comment. A JSON string cannot span lines, so such a line is never
/// part of a string.
pub fn is_comment(line: &[u8]) -> bool {
    let line = without_bom(line).trim_ascii_start();
    line.starts_with(b"#") || line.starts_with(b"//")
}

/// Decodes `json`. If that fails, converts UTF-16, removes comments, turns CR line ends into LF,
/// and tries again.
pub fn decode_leniently<T>(
    json: &[u8],
    decode: impl Fn(&[u8]) -> Result<T, Invalid>,
) -> Result<T, Invalid> {
    decode(json).or_else(|fault| {
        let text = Encoding::of(json).convert(json)?;
        let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
        let mut plain = Vec::new();
        for line in text.split(|byte| *byte == line_end) {
            // A comment becomes an empty line, so that errors keep their line numbers.
            plain.extend_from_slice(if is_comment(line) { b"" } else { line });
            plain.push(b'\n');
        }
        plain.pop();
        if plain == json { Err(fault) } else { decode(&plain) }
    })
}

#[cfg(test)]
mod tests {
    use rowmq_api::{Message, decode};

    use super::*;

    #[test]
    fn json_reads_the_same_however_it_was_saved() {
        let text = "# first\r\n{\r\n  // the payload\r\n  \"body\": \"# 订单 // 😀\"\r\n}\r\n";
        for text in [text.to_owned(), format!("\u{feff}{text}")] {
            let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
            for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), Vec::from(&*text)] {
                assert_eq!(decode_leniently(&bytes, decode), Ok(Message::new("# 订单 // 😀")));
            }
        }
    }

    #[test]
    fn a_fault_keeps_its_line_and_broken_text_is_not_guessed_at() {
        let error_of =
            |bytes: &[u8]| decode_leniently(bytes, decode::<Message>).unwrap_err().reason;
        assert!(error_of(b"# one\n# two\n{\"body\": }").contains("line 3"));
        for broken in [&b"\xff\xfe{\0}"[..], b"\xff\xfe\0\xd8", b"\xff\xfe\0\0{\0\0\0"] {
            assert!(error_of(broken).ends_with("save it as UTF-8"), "{broken:?}");
        }
    }

    #[test]
    fn fuzzed_text_is_refused_or_valid() {
        let text = "\u{feff}# a\r\n{\"body\": \"上\"}\n";
        let samples = [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), Vec::from(text)];
        rowmq_fuzz::fuzz(&samples, |bytes| {
            let message = decode_leniently(bytes, decode::<Message>);
            assert!(message.iter().all(|it| str::from_utf8(it.body.as_bytes()).is_ok()));
        });
    }
}
