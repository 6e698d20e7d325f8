//! Reads the dead letters that `rowmq get dead-letters` wrote, after a person has edited them.

use std::{collections::HashMap, fmt};

use jiff::Timestamp;
use rowmq_api::{
    Headers, Invalid, MessageId, Name, Repair, Validate, broken_json, compact_json, decode,
    line_in_json,
};
use rowmq_manifest::{text::is_comment, yaml};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, value::RawValue};

/// The fields of a dead letter. All but `id` may be left out.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Fields {
    pub id: MessageId,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    body: Option<Box<RawValue>>,
    body_base64: Option<String>,
    headers: Option<Headers>,
    #[serde(skip_serializing)]
    pub topic: Option<Name>,
    #[serde(skip_serializing)]
    pub key: Option<String>,
    #[serde(skip_serializing)]
    pub tag: Option<String>,
    #[serde(skip_serializing)]
    pub published_at: Option<Timestamp>,
    #[serde(skip_serializing)]
    pub dead_at: Option<Timestamp>,
    #[serde(skip_serializing)]
    pub attempts: Option<u32>,
    #[serde(skip_serializing)]
    pub reason: Option<String>,
}

/// Keeps `"body": null`, which is a body, apart from a missing field.
fn present<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Deserialize::deserialize(from).map(Some)
}

impl Validate for Fields {
    fn validate(&self) -> Result<(), Invalid> {
        Ok(())
    }
}

pub struct Entry<'a> {
    pub fields: Fields,
    /// The id, the body and the headers.
    pub repair: Repair,
    pub place: Place<'a>,
}

/// Where an entry stands in its file.
#[derive(Clone, Copy)]
pub enum Place<'a> {
    Json { line: usize, entry: &'a str },
    Yaml { file: &'a str, document: usize, item: Option<usize> },
}

/// A fault in the file.
#[derive(Debug)]
pub struct Fault {
    line: Option<usize>,
    invalid: Invalid,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.line.iter().try_for_each(|line| write!(f, "line {line}: "))?;
        self.invalid.fmt(f)
    }
}

impl std::error::Error for Fault {}

/// For a fault that names its own line, or has none.
impl From<Invalid> for Fault {
    fn from(invalid: Invalid) -> Self {
        Self { line: None, invalid }
    }
}

impl Place<'_> {
    /// Gives `invalid` the line of its field.
    pub fn fault(self, invalid: Invalid) -> Fault {
        let line = match self {
            Self::Json { line, entry } => {
                Some(line + line_in_json(entry.as_bytes(), &invalid.field))
            }
            Self::Yaml { file, document, item } => {
                let item = item.map(|index| format!("[{index}].")).unwrap_or_default();
                yaml::line_of(file, document, &format!("{item}{}", invalid.field))
            }
        };
        Fault { line, invalid }
    }
}

/// Prepares `text` for [`entries`]. In JSON, each comment becomes an empty line.
pub fn without_comments(text: String) -> String {
    let text = if text.contains('\n') { text } else { text.replace('\r', "\n") };
    if !is_json(&text) {
        return text;
    }
    // Joining files with `cat` leaves their byte-order marks at the start of lines.
    let lines = text.lines().map(|line| line.trim_start_matches('\u{feff}'));
    Vec::from_iter(lines.map(|line| if is_comment(line.as_bytes()) { "" } else { line })).join("\n")
}

fn is_json(text: &str) -> bool {
    let mut lines = text.lines().filter(|line| !is_comment(line.as_bytes())).map(str::trim);
    lines.find(|line| !line.is_empty()).is_some_and(|line| line.starts_with(['[', '{']))
}

/// The entries of JSON values or YAML documents. Each is one dead letter, or a list of them.
pub fn entries(text: &str) -> Result<Vec<Entry<'_>>, Fault> {
    let found = if is_json(text) { json_entries(text) } else { yaml_entries(text) }?;
    let (mut unique, mut index_of) = (Vec::<Entry>::new(), HashMap::new());
    for entry in found {
        // A broadcast has a dead letter for each consumer that gave up on a message.
        match unique.get(*index_of.entry(entry.fields.id).or_insert(unique.len())) {
            None => unique.push(entry),
            Some(first) if first.repair == entry.repair && first.labels() == entry.labels() => {}
            Some(_) => {
                let reason = "is listed twice, with different content; keep one";
                return Err(entry.place.fault(Invalid::new("id", reason)));
            }
        }
    }
    Ok(unique)
}

fn json_entries(text: &str) -> Result<Vec<Entry<'_>>, Fault> {
    let (mut entries, mut line, mut counted) = (Vec::new(), 1, 0);
    for value in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        let value = value.map_err(|error| broken_json(&error))?;
        for item in serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value]) {
            // A raw value is a part of `text`.
            let start = item.get().as_ptr().addr() - text.as_ptr().addr();
            line += text[counted..start].matches('\n').count();
            counted = start;
            entries.push(Entry::decode(item.get(), Place::Json { line, entry: item.get() })?);
        }
    }
    Ok(entries)
}

fn yaml_entries(file: &str) -> Result<Vec<Entry<'_>>, Fault> {
    let mut entries = Vec::new();
    for (document, value) in yaml::documents_with_nulls(file)?.into_iter().enumerate() {
        let items = match value {
            Value::Null => Vec::new(),
            Value::Array(items) => (0..).map(Some).zip(items).collect(),
            one => vec![(None, one)],
        };
        for (item, value) in items {
            entries.push(Entry::decode(&value.to_string(), Place::Yaml { file, document, item })?);
        }
    }
    Ok(entries)
}

impl<'a> Entry<'a> {
    fn decode(json: &str, place: Place<'a>) -> Result<Self, Fault> {
        if !json.starts_with('{') {
            let reason = "is not a dead letter; use what `rowmq get dead-letters -o json` writes";
            return Err(place.fault(Invalid::new("", reason)));
        }
        let fields: Fields = decode(json.as_bytes()).map_err(|fault| place.fault(fault))?;
        // The file's indentation is no part of a body.
        let repair = compact_json(&serde_json::to_string(&fields).unwrap_or_default());
        let repair = decode(repair.as_bytes()).map_err(|fault: Invalid| {
            // A fault of the two fields of a body has its field's name only in its reason.
            place.fault(match fault.reason.split_once(": ") {
                Some((field, reason)) if fault.field.is_empty() => Invalid::new(field, reason),
                _ => fault,
            })
        })?;
        Ok(Self { fields, repair, place })
    }

    fn labels(&self) -> (&Option<Name>, &Option<String>, &Option<String>) {
        (&self.fields.topic, &self.fields.key, &self.fields.tag)
    }
}
