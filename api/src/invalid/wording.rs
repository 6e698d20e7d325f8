//! Says in plain words why a value could not be decoded. serde's own errors name Rust's types, and
//! serde offers them only as text, so this module reads that text.

use serde::de::IgnoredAny;

use crate::{Invalid, invalid::excerpt};

/// What a time must look like.
pub const TIME: &str = "a time with its zone, such as 2030-01-01T09:00:00Z";

/// The starts of the errors of jiff's parser.
const TIME_ERRORS: [&str; 3] = ["failed to ", "parsed ", "expected "];

/// The fault that serde has reported as `message`, without a position, for the value at `path`.
pub fn reword(path: &str, message: &str) -> Invalid {
    let path = excerpt(path.trim_matches(['.', '?']));
    let quoted = |start| message.strip_prefix(start)?.strip_suffix('`');
    let (field, reason) = match (quoted("missing field `"), quoted("duplicate field `")) {
        (Some(field), _) => (field, "is missing"),
        (_, Some(field)) => (field, "is given twice; keep one"),
        _ => return Invalid::new(path, excerpt(&reason(message))),
    };
    let fault = Invalid::new(field, reason);
    if path.is_empty() { fault } else { fault.within(path) }
}

/// The fault in `json` that `error` reports for the value at `path`.
pub(crate) fn reword_json(json: &[u8], path: &str, error: &serde_json::Error) -> Invalid {
    let message = without_position(error);
    if error.is_data() {
        return reword(path, &message);
    }
    if let Err(error) = serde_json::from_slice::<IgnoredAny>(json) {
        return Invalid { reason: broken_json(&error).reason, ..reword(path, "") };
    }
    // serde_json also reports some values of the wrong kind as broken JSON.
    let reason = match message.as_str() {
        "number out of range" => "is too large",
        "recursion limit exceeded" => "is nested too deep",
        "trailing characters" => "must be an object, not a list",
        other if other.contains("escape") || other.contains("unicode") => "is not valid Unicode",
        _ => "must be text",
    };
    reword(path, reason)
}

/// The fault of text that is not JSON. It has a position, so the text must be the user's own.
pub fn broken_json(error: &serde_json::Error) -> Invalid {
    let message = without_position(error);
    let cause = match message.as_str() {
        _ if error.is_eof() => "it ends too early",
        "trailing characters" => "more follows its end",
        "trailing comma" => "the last entry is followed by a comma",
        "expected value" | "expected ident" => "a value is missing, or text has no double quotes",
        "key must be a string" => "a field's name has no double quotes",
        "invalid escape" => r"a backslash must be written as \\",
        other if other.starts_with("control character") => {
            r"text has a line break or a tab; write \n or \t"
        }
        other => other,
    };
    let (line, column) = (error.line(), error.column().max(1));
    let cause = excerpt(cause);
    Invalid::new("", format!("the JSON is broken at line {line}, column {column}: {cause}"))
}

fn without_position(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let position = format!(" at line {} column {}", error.line(), error.column());
    message.strip_suffix(&position).unwrap_or(&message).to_owned()
}

fn reason(message: &str) -> String {
    // The input comes before the last ", expected", and may have the same words in it.
    let (head, expected) = message.rsplit_once(", expected ").unwrap_or((message, ""));
    let choices = || expected.trim_start_matches("one of ").replace('`', "").replace(" or ", ", ");
    if let Some(found) =
        head.strip_prefix("invalid type: ").or(head.strip_prefix("invalid value: "))
    {
        return mismatch(found, expected);
    }
    if let Some(found) = head.strip_prefix("unknown variant `") {
        let found = found.strip_suffix('`').unwrap_or(found);
        return format!("must be one of {}, not {found:?}", choices());
    }
    match message {
        _ if message.starts_with("unknown field `") && message.ends_with("are no fields") => {
            "is not a known field".to_owned()
        }
        _ if message.starts_with("unknown field `") => {
            format!("is not a known field; use one of {}", choices())
        }
        _ if message.starts_with("invalid length ") => "must be an object, not a list".to_owned(),
        "invalid digit found in string" | "cannot parse integer from empty string" => {
            "must be a whole number, 0 or more".to_owned()
        }
        "number too large to fit in target type" => "is too large".to_owned(),
        "provided string was not `true` or `false`" => "must be true or false".to_owned(),
        _ if TIME_ERRORS.iter().any(|start| message.starts_with(start)) => {
            format!("must be {TIME}")
        }
        _ => message.to_owned(),
    }
}

/// The reason for a value of the wrong kind.
fn mismatch(found: &str, expected: &str) -> String {
    let is_number = found.starts_with("integer") || found.starts_with("floating point");
    let is_scalar = is_number || found.starts_with("boolean");
    let found = match found {
        "sequence" => "a list",
        "map" => "an object",
        "unit value" => "null",
        _ if is_scalar => found.split('`').nth(1).unwrap_or(found),
        _ => found.strip_prefix("string ").unwrap_or(found),
    };
    if let Some((least, most)) = range_of(expected) {
        // A field's own range is usually smaller, so the type's is given only if it may be the cause.
        let range = if is_number { format!(" from {least} to {most}") } else { String::new() };
        return format!("must be a whole number{range}, not {found}");
    }
    let wanted = match expected {
        "a string" if is_scalar => return format!("must be text, not {found}; put it in quotes"),
        "a string" | "string or map" | "map with a single key" | "unit" => "text",
        "a boolean" => "true or false",
        "a sequence" => "a list",
        "a timestamp string" => TIME,
        "f32" | "f64" => "a number",
        "a map" => "an object",
        _ if expected.starts_with("struct ") => "an object",
        _ if expected.starts_with("enum ") || expected.ends_with("identifier") => "text",
        _ => expected,
    };
    format!("must be {wanted}, not {found}")
}

fn range_of(integer_type: &str) -> Option<(i64, u64)> {
    Some(match integer_type {
        "u8" => (0, u8::MAX.into()),
        "u16" => (0, u16::MAX.into()),
        "u32" => (0, u32::MAX.into()),
        "u64" | "usize" => (0, u64::MAX),
        "i32" => (i32::MIN.into(), i32::MAX.unsigned_abs().into()),
        "i64" => (i64::MIN, i64::MAX.unsigned_abs()),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::{GroupSpec, Message, decode};

    #[test]
    fn a_value_of_the_wrong_kind_is_told_in_plain_words() {
        for (json, expected) in [
            (r#"{"maxInFlight": "x"}"#, r#"maxInFlight: must be a whole number, not "x""#),
            (
                r#"{"maxInFlight": -1}"#,
                "maxInFlight: must be a whole number from 0 to 4294967295, not -1",
            ),
            (r#"{"maxInFlight": 1e999}"#, "maxInFlight: is too large"),
            (
                r#"{"paused": "a, expected b"}"#,
                r#"paused: must be true or false, not "a, expected b""#,
            ),
            (r#"{"subscriptions": {}}"#, "subscriptions: must be a list, not an object"),
            (r#"{"subscriptions": [7]}"#, "subscriptions[0]: must be an object, not 7"),
            (r#"{"subscriptions": [[]]}"#, "subscriptions[0]: must be an object, not a list"),
            (r#"{"subscriptions": [{}]}"#, "subscriptions[0].topic: is missing"),
            (r#"{"lease": 30}"#, "lease: must be a duration such as 30s, not 30"),
            (r#"{"lease": "1s", "lease": "2s"}"#, "lease: is given twice; keep one"),
            (r#"{"application": 1.5}"#, "application: must be text, not 1.5; put it in quotes"),
            (r#"{"mode": 1}"#, "mode: must be text"),
            (
                r#"{"mode": "Fifo"}"#,
                r#"mode: must be one of Parallel, Ordered, Serial, not "Fifo""#,
            ),
        ] {
            assert_eq!(decode::<GroupSpec>(json.as_bytes()).unwrap_err().to_string(), expected);
        }
    }

    #[test]
    fn only_broken_json_has_a_position() {
        let fault = decode::<Message>(b"{\n\"body\": 1,\n}").unwrap_err();
        assert!(fault.reason.starts_with("the JSON is broken at line 3, column 1: "), "{fault}");
    }

    #[test]
    fn every_bad_time_gets_an_example() {
        for time in [
            "",
            "tomorrow",
            "2030",
            "2030-01-01",
            "2030-13-01T00:00:00Z",
            "2030-02-30T00:00:00Z",
            "2030-01-01T09:00",
            "2030-01-01T25:00:00Z",
            "2030-01-01T09:00:00Zx",
            "2030-01-01T09:00:00 08:00",
            "2030-01-01T09:00:00+99:00",
            "9999-12-31T23:59:59Z",
        ] {
            let message = time.parse::<Timestamp>().unwrap_err().to_string();
            assert_eq!(reason(&message), format!("must be {TIME}"), "{time}");
        }
    }

    #[test]
    fn no_fuzzed_request_is_refused_with_a_type_of_rust() {
        let sample = r#"{"subscriptions": [{"topic": "a", "tags": ["b"]}], "mode": "Serial",
            "retry": {"maxAttempts": 3, "steps": ["1s"]}, "paused": true, "maxInFlight": 7}"#;
        rowmq_fuzz::fuzz(&[sample], |bytes| {
            let reason = decode::<GroupSpec>(bytes).err().map(|it| it.reason).unwrap_or_default();
            for word in ["expected u32", "struct ", "invalid type", "variant", "sequence"] {
                assert!(!reason.contains(word), "{reason}");
            }
        });
    }
}
