//! CloudEvents 1.0 over HTTP. An event in structured or binary mode is stored as binary mode sends
//! it: its data as the body, and its attributes as the headers `ce-*` and `content-type`.

use std::{borrow::Cow, collections::BTreeMap, fmt};

use axum::http::{HeaderMap, header::CONTENT_TYPE};
use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::percent_decode_str;
use rowmq_api::{Body, Invalid, Message, limits};
use rowmq_manifest::text::without_bom;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::text;

const PREFIX: &str = "ce-";

/// Adds the attributes in `headers` to the message. If there are none, the request is not an event,
/// and the message is returned unchanged.
pub(super) fn binary(message: Message, headers: &HeaderMap) -> Result<Message, Invalid> {
    let mut attributes = BTreeMap::new();
    for (header, value) in headers {
        let Some(name) = header.as_str().strip_prefix(PREFIX) else { continue };
        let value = unquoted(text(header, value)?);
        let value = percent_decode_str(&value).decode_utf8();
        let value = value.map_err(|_| Invalid::new(header.as_str(), "is not UTF-8"))?;
        if attributes.insert(name.to_owned(), value.into_owned()).is_some() {
            return Err(Invalid::new(header.as_str(), "is sent twice; send it once"));
        }
    }
    if attributes.is_empty() {
        return Ok(message);
    }
    event(message, attributes)
        .map_err(|fault| Invalid::new(format!("{PREFIX}{}", fault.field), fault.reason))
}

fn unquoted(value: &str) -> Cow<'_, str> {
    let Some(quoted) = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return value.into();
    };
    let mut letters = quoted.chars();
    std::iter::from_fn(|| {
        letters.next().and_then(|it| if it == '\\' { letters.next() } else { Some(it) })
    })
    .collect()
}

pub(super) fn structured(json: &[u8]) -> Result<Message, Invalid> {
    from_members(parse(json)?)
}

pub(super) fn batch(json: &[u8]) -> Result<Vec<Message>, Invalid> {
    let Batch(events) = parse(json)?;
    let located = |(index, members)| {
        from_members(members).map_err(|fault| fault.within(format_args!("messages[{index}]")))
    };
    events.into_iter().enumerate().map(located).collect()
}

fn parse<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Result<T, Invalid> {
    serde_json::from_slice(without_bom(json)).map_err(|error| {
        let reason: String = error.to_string().chars().take(200).collect();
        Invalid::new("", format!("the body is not in the JSON format of CloudEvents: {reason}"))
    })
}

fn from_members(Members(mut members): Members) -> Result<Message, Invalid> {
    let data = members.remove("data");
    let base64 = members.remove("data_base64");
    let body = match (data, base64.filter(|it| it.get() != "null")) {
        (Some(data), Some(_)) if data.get() != "null" => {
            return Err(Invalid::new("data_base64", "comes with data; send only one"));
        }
        (_, Some(base64)) => {
            let text = serde_json::from_str::<String>(base64.get()).ok();
            let bytes = text.and_then(|text| BASE64_STANDARD.decode(text).ok());
            bytes.ok_or_else(|| Invalid::new("data_base64", "is not padded base64"))?.into()
        }
        (Some(data), None) => {
            Body::json(&data).map_err(|_| Invalid::new("data", "is not Unicode"))?
        }
        (None, None) => "".into(),
    };
    let mut attributes = BTreeMap::new();
    for (name, value) in members.into_iter().filter(|(_, value)| value.get() != "null") {
        let value = match value.get().bytes().next() {
            Some(b'"') => serde_json::from_str(value.get()).ok(),
            Some(b'{' | b'[') => None,
            _ => Some(value.get().to_owned()),
        };
        let refused = || Invalid::new(truncated(&name), "must be a string, a number or a boolean");
        let value = value.ok_or_else(refused)?;
        attributes.insert(name, value);
    }
    let mut message = Message::new(body);
    if let Some(content_type) = attributes.remove("datacontenttype") {
        message = message.header(CONTENT_TYPE.as_str(), content_type);
    }
    event(message, attributes)
}

fn event(mut message: Message, attributes: BTreeMap<String, String>) -> Result<Message, Invalid> {
    let required = |name| {
        let value = attributes.get(name).filter(|value| !value.is_empty());
        value.ok_or_else(|| Invalid::new(name, "is missing or empty; every event has one"))
    };
    if required("specversion")? != "1.0" {
        return Err(Invalid::new("specversion", "must be 1.0"));
    }
    required("source")?;
    message = message.lookup_key(required("id")?).tag(required("type")?);
    message.key = attributes.get("partitionkey").cloned();
    for (name, value) in attributes {
        let is_plain = name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
        if name.is_empty() || !is_plain {
            let reason = "is not an attribute's name; use lower-case letters and digits";
            return Err(Invalid::new(truncated(&name), reason));
        }
        message.headers.insert(format!("{PREFIX}{name}"), value);
    }
    Ok(message)
}

fn truncated(name: &str) -> String {
    name.chars().take(100).collect()
}

/// The members of an event's JSON object. Like [`Batch`], it stops decoding at its limit, because
/// each entry takes far more memory than its few bytes in the request.
struct Members<'a>(BTreeMap<String, &'a RawValue>);

struct Batch<'a>(Vec<Members<'a>>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(Members(BTreeMap::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an event")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry()? {
            if self.0.insert(name, value).is_some() {
                return Err(de::Error::custom("a member is sent twice"));
            }
            if self.0.len() > limits::MAP_ENTRIES {
                return Err(de::Error::custom(format_args!(
                    "over {} members",
                    limits::MAP_ENTRIES
                )));
            }
        }
        Ok(self)
    }
}

impl<'de> Deserialize<'de> for Batch<'de> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(Batch(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Batch<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a list of events")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut events: A) -> Result<Self, A::Error> {
        while let Some(event) = events.next_element()? {
            self.0.push(event);
            if self.0.len() > limits::BATCH {
                return Err(de::Error::custom(format_args!("over {} events", limits::BATCH)));
            }
        }
        Ok(self)
    }
}
