//! Reads and writes YAML. Only this module uses `serde_yaml`, which is no longer maintained.

mod lines;

use rowmq_api::{Invalid, broken_json};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::fields;

pub use self::lines::line_of;

/// The size limit of a single document. Reading a document takes a hundred times its size in
/// memory.
const MAX_DOCUMENT_BYTES: usize = 1 << 20;

/// Reads one YAML or JSON document. An empty one reads as `{}`.
pub fn from_str<T: DeserializeOwned>(text: &str) -> Result<T, Invalid> {
    if text.len() > MAX_DOCUMENT_BYTES {
        return Err(Invalid::new("", format!("is over {MAX_DOCUMENT_BYTES} bytes long")));
    }
    let mut documents = documents(text)?.into_iter().filter(|document| !document.is_null());
    match (documents.next(), documents.next()) {
        (only, None) => fields::decode(only.unwrap_or_else(fields::empty), ""),
        _ => Err(Invalid::new("", "has several documents; keep one")),
    }
}

pub fn to_string(value: &impl Serialize) -> Result<String, Invalid> {
    serde_yaml::to_string(value).map_err(syntax)
}

/// Like [`to_string`], with the `---` in front that lets several documents share a file.
pub fn to_document(value: &impl Serialize) -> Result<String, Invalid> {
    Ok(format!("---\n{}", to_string(value)?))
}

/// Every document of a YAML stream, or of JSON objects that follow each other.
pub(crate) fn documents(text: &str) -> Result<Vec<Value>, Invalid> {
    let mut documents = documents_with_nulls(text)?;
    documents.iter_mut().for_each(drop_nulls);
    Ok(documents)
}

/// Every document of a YAML stream, with the fields whose value is null.
pub fn documents_with_nulls(text: &str) -> Result<Vec<Value>, Invalid> {
    let text = text.trim_start_matches('\u{feff}');
    // Both formats are read into YAML's value type, which refuses a repeated key.
    let json = || serde_json::Deserializer::from_str(text).into_iter().collect::<Result<_, _>>();
    let yaml = || {
        let text = without_inner_boms(text);
        let documents = serde_yaml::Deserializer::from_str(&text);
        documents.map(serde_yaml::Value::deserialize).collect::<Result<Vec<_>, _>>()
    };
    let documents = if text.trim_start().starts_with('{') {
        json().or_else(|error| yaml().map_err(|_| json_syntax(&error)))?
    } else {
        yaml().map_err(|error| with_hint(&error, text))?
    };
    documents.into_iter().map(to_json).collect()
}

/// Joining files with `cat` leaves their byte-order marks at the start of lines.
fn without_inner_boms(text: &str) -> String {
    text.replace("\n\u{feff}", "\n")
}

fn to_json(mut document: serde_yaml::Value) -> Result<Value, Invalid> {
    // Repeat, because one pass leaves the `<<` of a mapping that was itself merged in.
    loop {
        let before = document.clone();
        document.apply_merge().map_err(syntax)?;
        if document == before {
            break;
        }
    }
    serde_json::to_value(document).map_err(|_| syntax("has a field whose name is not text"))
}

/// Kubernetes treats a field with a null value as absent.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

/// Adds a hint for a tab, a Markdown fence or a no-break space. Editors and pasting leave these in
/// a file. They are hard to see, and the parser's error does not name them.
fn with_hint(error: &serde_yaml::Error, text: &str) -> Invalid {
    if error.to_string().starts_with("duplicate entry with key \"apiVersion\"") {
        let start = error.location().map_or(1, |location| location.line());
        let starts = text.lines().zip(1..).skip(start.saturating_sub(1));
        let mut starts = starts.filter(|(line, _)| line.starts_with("apiVersion:"));
        if let Some((_, line)) = starts.nth(1) {
            return syntax(format!(
                "line {line} starts a second manifest; put a line --- before it"
            ));
        }
    }
    let hint = |(line, number): (&str, usize)| {
        let cause = match line.trim_start_matches(' ') {
            rest if rest.starts_with('\t') => "is indented with a tab; use spaces",
            rest if rest.starts_with("```") => "is a Markdown fence; remove it",
            rest if rest.starts_with('\u{a0}') || rest.contains(":\u{a0}") => {
                "has a no-break space; use a plain one"
            }
            _ => return None,
        };
        Some(format!("line {number} {cause} ({error})"))
    };
    // The parser may report the error one line late.
    let error_line = error.location().map_or(1, |location| location.line());
    let mut candidates = text.lines().zip(1..).take(error_line).skip(error_line.saturating_sub(2));
    syntax(candidates.find_map(hint).unwrap_or_else(|| error.to_string()))
}

fn json_syntax(error: &serde_json::Error) -> Invalid {
    if error.is_data() { syntax(error) } else { broken_json(error) }
}

fn syntax(error: impl ToString) -> Invalid {
    Invalid::new("", error.to_string())
}
