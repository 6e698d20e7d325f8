//! A message's body, headers and due time: how pages show them, and how forms read them.

use base64::{Engine, prelude::BASE64_STANDARD};
use jiff::Timestamp;
use rowmq_api::{Body, Headers, Invalid, Span};
use serde_json::value::RawValue;

use super::common::*;

pub(super) fn body_block(title: &str, body: &Body) -> Block {
    let (text, is_whole) = format::body(body);
    let size = format::bytes(body.as_bytes().len() as i64);
    let note = if is_whole { size } else { t_args("The start of {0}", [&size]) };
    CodeBlock::block(title, note, text)
}

pub(super) fn body_fields() -> [Field; 2] {
    let forms = [("json", "JSON"), ("text", t("Text")), ("base64", t("Binary, as base64"))];
    [Field::choice("form", t("The body is"), forms), Field::new(Input::Lines, "body", t("Body"))]
}

/// The values of the [`body_fields`] that show `body`.
pub(super) fn body_values(body: Body) -> (&'static str, String) {
    match body {
        Body::Binary(bytes) => ("base64", BASE64_STANDARD.encode(bytes)),
        Body::Json(json) => ("json", json.get().to_owned()),
        Body::Text(text) => ("text", text),
    }
}

pub(super) fn parse_body(form: &str, text: &str) -> Result<Body, Invalid> {
    let refuse = |reason: String| Invalid::new("body", reason);
    match form {
        "json" => {
            RawValue::from_string(text.into()).and_then(|json| Body::json(&json)).map_err(|it| {
                refuse(t_args(
                    "is not JSON; look at line {0}, column {1}, or send it as text",
                    [&it.line(), &it.column()],
                ))
            })
        }
        "base64" => BASE64_STANDARD
            .decode(text.replace(char::is_whitespace, ""))
            .map(Body::from)
            .map_err(|_| refuse(t("is not base64").into())),
        _ => Ok(text.into()),
    }
}

/// What a text area sends back for `text`, once its line breaks are LF.
pub(super) fn as_sent(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n").replace('\0', "\u{fffd}")
}

/// Undoes what a text area did to `original`. The lines before and after the change get their own
/// bytes back, and the lines in between get the line end that most lines had.
pub(super) fn with_line_ends_of(original: &str, typed: &str) -> String {
    let (mut changed, mut unmatched) = (typed, original);
    for line in original.split_inclusive('\n') {
        let Some(rest) = changed.strip_prefix(&as_sent(line)) else { break };
        (changed, unmatched) = (rest, &unmatched[line.len()..]);
    }
    let (start, mut end_bytes) = (&original[..original.len() - unmatched.len()], 0);
    for line in unmatched.split_inclusive('\n').rev() {
        let Some(rest) = changed.strip_suffix(&as_sent(line)) else { break };
        (changed, end_bytes) = (rest, end_bytes + line.len());
    }
    let is_crlf = 2 * original.matches("\r\n").count() > original.matches('\n').count();
    let changed = changed.replace('\n', if is_crlf { "\r\n" } else { "\n" });
    [start, &changed, &original[original.len() - end_bytes..]].concat()
}

/// Reads one header from each line. Its name ends at the first `=`, or at a colon and a space.
pub(super) fn parse_headers(text: &str) -> Result<Headers, Invalid> {
    let mut headers = Headers::new();
    for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let splits = [line.split_once('='), line.split_once(": ")].into_iter().flatten();
        let pair = splits.min_by_key(|(name, _)| name.len());
        let Some((name, value)) = pair.filter(|(name, _)| !name.trim().is_empty()) else {
            return Err(Invalid::new(
                "headers",
                t_args("line {0} is not like name=value", [&number]),
            ));
        };
        if headers.insert(name.trim().into(), value.trim().into()).is_some() {
            return Err(Invalid::new("headers", t_args("line {0} repeats a name", [&number])));
        }
    }
    Ok(headers)
}

pub(super) fn due_fields() -> [Field; 2] {
    [
        Field::text("delay", t("Deliver after"), "10m"),
        Field::new(Input::Time, "deliverAt", t("Or deliver at (UTC)")),
    ]
}

/// The delay or the time of the [`due_fields`]. At most one is set.
pub(super) fn read_due(
    request: &PageRequest,
) -> Result<(Option<Span>, Option<Timestamp>), Invalid> {
    match (request.optional("delay")?, time_field(request, "deliverAt")?) {
        (Some(_), Some(_)) => {
            Err(Invalid::new("deliverAt", t("fill in a delay or a time, not both")))
        }
        due => Ok(due),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_keeps_the_line_ends() {
        for (original, typed, saved) in [
            ("a\r\nb\r\n", "a\nB\nnew\n", "a\r\nB\r\nnew\r\n"),
            ("a\r\nb", "a\nb\nc", "a\r\nb\r\nc"),
            ("a\nb\n", "a\nB\n", "a\nB\n"),
            ("a\r\nb\nc\nd\r\n", "a\nB\nc\nd\n", "a\r\nB\nc\nd\r\n"),
            ("\0\r.\r\né\r\n", "\u{fffd}\n.\nè\n", "\0\r.\r\nè\r\n"),
            ("a\r\na\r\n", "a\n", "a\r\n"),
            ("a\r\n", "", ""),
            ("", "a\n", "a\n"),
        ] {
            assert_eq!(with_line_ends_of(original, typed), saved);
        }
    }

    #[test]
    fn a_headers_value_may_hold_any_separator() {
        let headers = parse_headers("accept=a, b\n\nlink: http://h/?a=b\nns:at = 9: 30\nempty=");
        let expected =
            [("accept", "a, b"), ("link", "http://h/?a=b"), ("ns:at", "9: 30"), ("empty", "")];
        assert_eq!(headers.unwrap(), expected.map(|(name, it)| (name.into(), it.into())).into());
        for (text, reason) in
            [("a=1\nb", "line 2 is"), ("=1", "line 1 is"), ("a=1\na=2", "repeats")]
        {
            assert!(parse_headers(text).unwrap_err().reason.contains(reason), "{text}");
        }
    }
}
