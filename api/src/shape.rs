//! Refuses a request that is small as text but huge when decoded, such as a million times `{},`.

use crate::{
    Invalid, limits,
    outline::{Token, tokens},
};

/// The most objects and lists in a request. A message has three: itself, its headers and its lookup
/// keys.
const MAX_CONTAINERS: usize = 4 * limits::BATCH;

/// Limits the lists, objects and values of `json`. Bodies do not count, because they are kept as
/// text.
pub(crate) fn check(json: &[u8]) -> Result<(), Invalid> {
    let fits = |(containers, commas)| containers <= MAX_CONTAINERS && commas < limits::JSON_VALUES;
    if json.len() <= MAX_CONTAINERS || fits(upper_bounds(json)) || fits(count(json)) {
        return Ok(());
    }
    let reason = format!(
        "the request has over {MAX_CONTAINERS} objects and lists, or over {} values, outside its \
         bodies; split it",
        limits::JSON_VALUES
    );
    Err(Invalid::new("", reason))
}

/// Counts brackets and commas anywhere, even in strings. This is many times faster than [`count`],
/// because the compiler vectorises sums that fit in a byte.
fn upper_bounds(json: &[u8]) -> (usize, usize) {
    let (mut containers, mut commas) = (0, 0);
    for chunk in json.chunks(128) {
        let count = |is_counted: fn(&u8) -> bool| {
            usize::from(chunk.iter().map(|byte| u8::from(is_counted(byte))).sum::<u8>())
        };
        containers += count(|byte| matches!(byte, b'{' | b'['));
        commas += count(|byte| *byte == b',');
    }
    (containers, commas)
}

fn count(json: &[u8]) -> (usize, usize) {
    let (mut containers, mut commas, mut body_depth) = (0, 0, 0_usize);
    let mut follows_body_key = false;
    for token in tokens(json) {
        match token {
            Token::Text(text) => follows_body_key = text == br#""body""#,
            Token::Open if body_depth > 0 || follows_body_key => body_depth += 1,
            Token::Open => containers += 1,
            Token::Close => (body_depth, follows_body_key) = (body_depth.saturating_sub(1), false),
            Token::Comma if body_depth == 0 => (commas, follows_body_key) = (commas + 1, false),
            Token::Comma => {}
        }
    }
    (containers, commas)
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn bodies_and_strings_are_not_counted() {
        assert_eq!(count(br#"{"body": [{"a": [1, 2]}, "],"], "key": "\",{"}"#), (1, 1));
        assert_eq!(count(br#"{"messages": [{"body": 1}, {"body": {}}, {}]}"#), (5, 2));
        assert_eq!(count(br#"["body", [1, 2]]"#), (2, 2));
    }

    #[test]
    fn only_what_is_decoded_has_a_limit() {
        let many = "{},".repeat(MAX_CONTAINERS);
        assert!(check(format!(r#"{{"body": [{many}1]}}"#).as_bytes()).is_ok());
        assert!(check(format!(r#"{{"messages": [{many}1]}}"#).as_bytes()).is_err());
    }

    #[test]
    fn fuzzed_json_is_counted_as_a_parser_would() {
        fn containers(value: &Value) -> usize {
            match value {
                Value::Array(items) => 1 + items.iter().map(containers).sum::<usize>(),
                Value::Object(fields) => {
                    1 + fields
                        .iter()
                        .filter(|it| it.0 != "body")
                        .map(|it| containers(it.1))
                        .sum::<usize>()
                }
                _ => 0,
            }
        }
        let sample = r#"{"messages": [{"body": [{}, "\\"], "headers": {"a\"": "body"}}, [[]]]}"#;
        rowmq_fuzz::fuzz(&[sample], |bytes| {
            let ((counted, commas), bounds) = (count(bytes), upper_bounds(bytes));
            assert!(counted <= bounds.0 && commas <= bounds.1);
            // A parser keeps only the last of a repeated key.
            assert!(serde_json::from_slice(bytes).ok().is_none_or(|it| containers(&it) <= counted));
        });
    }
}
