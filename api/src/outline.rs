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

/// Removes the white space between the tokens of `json`.
pub fn compact_json(json: &str) -> String {
    let (mut text, mut copied) = (String::with_capacity(json.len()), 0);
    for (start, token) in located_tokens(json.as_bytes()) {
        if let Token::Text(string) = token {
            text.extend(json[copied..start].split_ascii_whitespace());
            copied = start + string.len();
            text += &json[start..copied];
        }
    }
    text.extend(json[copied..].split_ascii_whitespace());
    text
}

/// How many lines of `json` come before the value at a path such as `messages[1].key`. A value that
/// is missing counts as its nearest parent.
pub fn line_in_json(json: &[u8], path: &str) -> usize {
    let mut at = 0;
    for step in path.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
        let Some(offset) = child(&json[at..], step) else { break };
        at += offset;
    }
    let at = json.len() - json[at..].trim_ascii_start().len();
    json[..at].iter().filter(|byte| **byte == b'\n').count()
}

/// Where the field or item `step` of the value at the start of `json` begins.
fn child(json: &[u8], step: &str) -> Option<usize> {
    let is_list = match json.trim_ascii_start().first()? {
        b'[' => true,
        b'{' => false,
        _ => return None,
    };
    let (wanted_item, name) = (step.parse::<usize>().ok(), format!("\"{step}\""));
    let (mut depth, mut item) = (0_usize, 0);
    for (start, token) in located_tokens(json) {
        match token {
            Token::Open => depth += 1,
            Token::Close if depth == 1 => return None,
            Token::Close => depth -= 1,
            Token::Comma if depth == 1 => item += 1,
            Token::Text(text) if depth == 1 && !is_list && text == name.as_bytes() => {
                if let Some(value) =
                    json[start + text.len()..].trim_ascii_start().strip_prefix(b":")
                {
                    return Some(json.len() - value.len());
                }
            }
            _ => {}
        }
        if is_list && wanted_item == Some(item) {
            return Some(start + 1);
        }
    }
    None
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
    fn a_path_leads_to_its_line_or_to_that_of_its_parent() {
        let json = b"[\n{\"a\": [1, 2]},\n{\"b\": \"a\", \"c\": {\"a\": 1},\n\"a\": 2}]";
        let paths = ["", "[0]", "[1]", "[1].a", "[1].z", "[1].b.x", "[2]"];
        assert_eq!(paths.map(|path| line_in_json(json, path)), [0, 1, 2, 3, 2, 2, 0]);
    }

    #[test]
    fn compact_json_keeps_the_spaces_in_text() {
        assert_eq!(compact_json("{ \"a b\" :\r\n [1.0, \"\\\" \"] }"), r#"{"a b":[1.0,"\" "]}"#);
    }

    #[test]
    fn a_piece_of_a_document_has_an_outline_too() {
        assert_eq!(Vec::from_iter(tokens(br#"] "a[\"#)), [Close, Text(br#""a[\"#)]);
        assert_eq!([&br#"{"a": ["#[..], b"{}", b"]}"].map(nesting), [2, 0, -2]);
    }
}
