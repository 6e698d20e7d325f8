//! JSON rows, which a newer broker may have given fields that this one does not know.

use bytes::Bytes;
use serde::{
    Deserializer, Serialize,
    de::{
        DeserializeOwned, IntoDeserializer, Visitor,
        value::{MapDeserializer, SeqDeserializer},
    },
    forward_to_deserialize_any,
};
use serde_json::Value;

use crate::{Error, Result};

/// The fields that identify an entry of a list: a subscription's topic, and a feed's first cursor.
const IDENTIFYING_FIELDS: [&str; 2] = ["topic", "firstCursor"];

pub(crate) fn to_json(format: &'static str, value: &impl Serialize) -> Result<Bytes> {
    serde_json::to_vec(value).map(Bytes::from).map_err(|_| Error::Damaged(format))
}

/// Decodes a row. Unknown fields are ignored at any depth, even in types that refuse them in a
/// request.
pub(crate) fn from_json<T: DeserializeOwned>(format: &'static str, bytes: &[u8]) -> Result<T> {
    let leniently = |_| T::deserialize(Lenient(serde_json::from_slice(bytes)?));
    serde_json::from_slice(bytes).or_else(leniently).map_err(|_| Error::Damaged(format))
}

/// Encodes `value`, and keeps those fields of the `stored` row that `T` does not know. Otherwise an
/// older broker would erase what a newer broker has stored.
pub(crate) fn rewrite_json<T: Serialize + DeserializeOwned>(
    format: &'static str,
    stored: Option<&[u8]>,
    value: &T,
) -> Result<Bytes> {
    let parsed = stored.and_then(|bytes| {
        let known = serde_json::to_value(from_json::<T>(format, bytes).ok()?).ok()?;
        Some((serde_json::from_slice::<Value>(bytes).ok()?, known))
    });
    let Some((stored, known)) = parsed.filter(|(stored, known)| stored != known) else {
        return to_json(format, value);
    };
    let mut new = serde_json::to_value(value).map_err(|_| Error::Damaged(format))?;
    copy_unknown(&stored, &known, &mut new);
    to_json(format, &new)
}

/// Adds to `new` what `stored` has and `known` lacks. `known` is `stored` as this broker reads it.
fn copy_unknown(stored: &Value, known: &Value, new: &mut Value) {
    match (stored, known, new) {
        (Value::Object(stored), Value::Object(known), Value::Object(new)) => {
            for (name, value) in stored {
                match (known.get(name), new.get_mut(name)) {
                    (Some(known), Some(new)) => copy_unknown(value, known, new),
                    (None, None) => drop(new.insert(name.clone(), value.clone())),
                    _ => {}
                }
            }
        }
        (Value::Array(stored), Value::Array(known), Value::Array(new)) => {
            for (stored, known) in stored
                .iter()
                .zip(known)
                .filter(|(stored_item, known_item)| stored_item != known_item)
            {
                if let Some(new) = new.iter_mut().find(|new| is_same_entry(known, new)) {
                    copy_unknown(stored, known, new);
                }
            }
        }
        _ => {}
    }
}

fn is_same_entry(old: &Value, new: &Value) -> bool {
    if IDENTIFYING_FIELDS.iter().all(|field| old.get(field).is_none()) {
        return old == new;
    }
    IDENTIFYING_FIELDS.iter().all(|field| old.get(field) == new.get(field))
}

/// A deserializer that gives each struct only the fields that the struct declares.
struct Lenient(Value);

impl<'de> IntoDeserializer<'de, serde_json::Error> for Lenient {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Lenient {
    type Error = serde_json::Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        match self.0 {
            Value::Array(items) => {
                SeqDeserializer::<_, Self::Error>::new(items.into_iter().map(Self))
                    .deserialize_any(visitor)
            }
            Value::Object(fields) => {
                let fields = fields.into_iter().map(|(name, value)| (name, Self(value)));
                MapDeserializer::<_, Self::Error>::new(fields).deserialize_any(visitor)
            }
            scalar => scalar.deserialize_any(visitor),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        mut self,
        _: &'static str,
        declared: &'static [&'static str],
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        if let Value::Object(fields) = &mut self.0 {
            fields.retain(|name, _| declared.contains(&name.as_str()));
        }
        self.deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> serde_json::Result<V::Value> {
        self.0.deserialize_enum(name, variants, visitor)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map identifier ignored_any
    }
}
