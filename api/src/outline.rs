//! Walks the structure of JSON text without decoding it, and whether or not it is well formed.

use std::iter;

#[derive(Debug, PartialEq)]
pub(crate) enum Token<'a> {
    /// Of an object or a list.
    Open,
    Close,
    Comma,
    /// A string as it is written, with its quotes. One that is not closed runs to the end.
    Text(&'a [u8]),
}

pub(crate) fn tokens(json: &[u8]) -> impl Iterator<Item = Token<'_>> {
    located_tokens(json).map(|(_, token)| token)
}

/// Each token with the index of its first byte. Numbers, literals and colons lie between tokens.
fn located_tokens(json: &[u8]) -> impl Iterator<Item = (usize, Token<'_>)> {
    let mut rest = json;
    iter::from_fn(move || {
        loop {
            let start = rest;
            let token = match rest.split_off_first()? {
                b'{' | b'[' => Token::Open,
                b'}' | b']' => Token::Close,
                b',' => Token::Comma,
                b'"' => {
                    rest = after_string(rest);
                    Token::Text(&start[..start.len() - rest.len()])
                }
                _ => continue,
            };
            return Some((json.len() - start.len(), token));
        }
    })
}

fn after_string(inside: &[u8]) -> &[u8] {
    let mut bytes = inside.iter();
    while bytes.find(|byte| matches!(byte, b'"' | b'\\')) == Some(&b'\\') {
        bytes.next();
    }
    bytes.as_slice()
}

/// How many more objects and lists `json` opens than it closes.
pub fn nesting(json: &[u8]) -> i64 {
    tokens(json)
        .map(|token| i64::from(token == Token::Open) - i64::from(token == Token::Close))
        .sum()
}

/// Puts each field and each item of `json` on a line of its own. Only white space changes, so
/// numbers and the order of fields stay as they were written.
pub fn indent_json(json: &str) -> String {
    let (mut text, mut depth, mut copied) = (String::new(), 0_usize, 0);
    let new_line = |text: &mut String, depth: usize| *text += &format!("\n{}", "  ".repeat(depth));
    let compact = |between: &str| between.replace(char::is_whitespace, "").replace(':', ": ");
    for (start, token) in located_tokens(json.as_bytes()) {
        text += &compact(&json[copied..start]);
        copied = start + if let Token::Text(string) = token { string.len() } else { 1 };
        if token == Token::Close {
            depth = depth.saturating_sub(1);
            text.truncate(text.trim_end().len());
            if !text.ends_with(['{', '[']) {
                new_line(&mut text, depth);
            }
        }
        text += &json[start..copied];
        depth += usize::from(token == Token::Open);
        if matches!(token, Token::Open | Token::Comma) {
            new_line(&mut text, depth);
        }
    }
    text + &compact(&json[copied..])
}

#[cfg(test)]
mod tests {
    use super::{Token::*, *};

    #[test]
    fn signs_in_strings_are_text() {
        let found = Vec::from_iter(tokens(br#"{"a\"]": ["\\", 1]}"#));
        assert_eq!(found, [Open, Text(br#""a\"]""#), Open, Text(br#""\\""#), Comma, Close, Close]);
    }

    #[test]
    fn a_piece_of_a_document_has_an_outline_too() {
        assert_eq!(Vec::from_iter(tokens(br#"] "a[\"#)), [Close, Text(br#""a[\"#)]);
        assert_eq!([&br#"{"a": ["#[..], b"{}", b"]}"].map(nesting), [2, 0, -2]);
    }
}
