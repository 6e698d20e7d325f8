//! Reads a file of mended dead letters: lines of JSON, or one JSON array.

use std::collections::{BTreeMap, HashSet};

use rowmq_api::{Headers, Invalid, MessageId, Repair, limits};
use serde_json::value::RawValue;

use super::common::*;
use crate::i18n;

pub(super) const FIELD: &str = "file";
pub(super) const MAX_ENTRIES: usize = limits::PAGE as usize;
/// The fields of a dead letter that cannot be mended.
const IGNORED: [&str; 7] = ["topic", "key", "tag", "publishedAt", "deadAt", "attempts", "reason"];

pub(super) struct Entry {
    /// The line on which the entry starts, counted from 1.
    pub line: usize,
    pub repair: Repair,
}

pub(super) fn parse(text: &str) -> Result<Vec<Entry>, Invalid> {
    let text = text.trim_start_matches('\u{feff}');
    let values = split(text)
        .map_err(|it| at_line(it.line(), &t_args("is not JSON at column {0}", [&it.column()])))?;
    if values.len() > MAX_ENTRIES {
        let most = format::count(MAX_ENTRIES);
        return Err(Invalid::new(FIELD, t_args("has more than {0} dead letters", [&most])));
    }
    let (mut entries, mut seen) = (Vec::new(), HashSet::new());
    let (mut line, mut counted) = (1, 0);
    for value in values {
        // Each value is a part of `text`, so its address gives its place.
        let start = value.get().as_ptr().addr() - text.as_ptr().addr();
        (line, counted) = (line + text[counted..start].matches('\n').count(), start);
        let repair = repair(value).map_err(|reason| at_line(line, &reason))?;
        if !seen.insert(repair.id) {
            return Err(at_line(line, t("repeats an earlier id")));
        }
        entries.push(Entry { line, repair });
    }
    if entries.is_empty() { Err(Invalid::new(FIELD, t("is missing"))) } else { Ok(entries) }
}

pub(super) fn at_line(line: usize, reason: &str) -> Invalid {
    Invalid::new(FIELD, t_args("Line {0}: {1}", [&line, &reason]))
}

/// The values in `text`. More than [`MAX_ENTRIES`] of them means that there are too many.
fn split(text: &str) -> serde_json::Result<Vec<&RawValue>> {
    match text.trim_start().starts_with('[') {
        true => serde_json::from_str(text),
        false => {
            serde_json::Deserializer::from_str(text).into_iter().take(MAX_ENTRIES + 1).collect()
        }
    }
}

fn repair(value: &RawValue) -> Result<Repair, String> {
    let mut fields: BTreeMap<String, &RawValue> =
        serde_json::from_str(value.get()).map_err(|_| t("is not a JSON object"))?;
    // An export leaves out empty headers. So if an entry has all else, the user has removed them.
    let is_whole =
        ["topic", "publishedAt", "deadAt", "attempts"].iter().all(|it| fields.contains_key(*it));
    fields.retain(|name, _| !IGNORED.contains(&name.as_str()));
    if fields.get("id").is_none_or(|it| serde_json::from_str::<MessageId>(it.get()).is_err()) {
        return Err(t("has no id; keep the id of the export, with its quotes").into());
    }
    for (name, value) in &fields {
        match name.as_str() {
            "headers" if serde_json::from_str::<Headers>(value.get()).is_err() => {
                return Err(t("headers must be an object whose values are in quotes").into());
            }
            "id" | "body" | "bodyBase64" | "headers" => {}
            _ => return Err(t_args("has the unknown field {0}", [&format::excerpt(name, 40)])),
        }
    }
    let json = serde_json::to_vec(&fields).map_err(|it| it.to_string())?;
    let mut repair: Repair = rowmq_api::decode(&json).map_err(|fault| {
        // The position would be one in `json`, which the user has never seen.
        let reason = fault.reason.split(" at line ").next().unwrap_or_default();
        format!("{} {}", fault.field, i18n::translate_api_text(reason)).trim().to_owned()
    })?;
    repair.headers = repair.headers.or_else(|| is_whole.then(Headers::new));
    Ok(repair)
}

#[cfg(test)]
mod tests {
    use rowmq_api::Body;

    use super::*;

    #[test]
    fn lines_and_an_array_give_the_same_repairs() {
        let (one, two) = (r#"{"id": "1", "body": 1.10, "attempts": 2}"#, r#"{"id": "2"}"#);
        for text in [format!("\u{feff}\n{one}\n\n{two}\n"), format!("[\n{one},\n\n{two}]")] {
            let entries = parse(&text).unwrap();
            assert_eq!(Vec::from_iter(entries.iter().map(|it| it.line)), [2, 4]);
            assert_eq!(entries[0].repair.body.as_ref().map(Body::as_bytes), Some(&b"1.10"[..]));
            assert_eq!(entries[1].repair, Repair::new(MessageId(2), None, None));
        }
    }

    #[test]
    fn a_whole_entry_without_headers_removes_them() {
        let entry = r#"{"id": "1", "topic": "t", "publishedAt": "", "deadAt": "", "attempts": 1}"#;
        assert_eq!(parse(entry).unwrap()[0].repair.headers, Some(Headers::new()));
    }

    #[test]
    fn a_fault_names_its_line() {
        for (second, reason) in [
            (r#"{"id": "2", "body": }"#, "is not JSON at column 21"),
            ("7", "is not a JSON object"),
            (r#"{"id": 2}"#, "has no id"),
            (r#"{"id": "1"}"#, "repeats an earlier id"),
            (r#"{"id": "2", "bdy": 1}"#, "has the unknown field bdy"),
            (r#"{"id": "2", "headers": {"a": 1}}"#, "headers must be"),
            (r#"{"id": "2", "bodyBase64": "?"}"#, "bodyBase64"),
        ] {
            let found = parse(&format!("{{\"id\": \"1\"}}\n{second}")).err().unwrap().reason;
            assert!(found.starts_with(&format!("Line 2: {reason}")), "{found}");
            assert!(!found.contains("at line"), "{found}");
        }
        assert!(parse(" \n").is_err() && parse(&"{}".repeat(MAX_ENTRIES + 1)).is_err());
    }
}
