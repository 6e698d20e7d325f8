//! The JSON schemas that operations refer to.

use std::borrow::Cow;

use schemars::{
    JsonSchema, Schema, SchemaGenerator,
    generate::SchemaSettings,
    json_schema,
    transform::{RecursiveTransform, Transform},
};
use serde_json::{Map, Value, json};

use crate::request::extract::Nothing;

/// Requests may leave out more than answers do, so each side has a generator.
pub(super) struct Schemas {
    requests: SchemaGenerator,
    answers: SchemaGenerator,
}

impl Schemas {
    pub fn new() -> Self {
        let mut settings = SchemaSettings::draft2020_12().with_transform(RecursiveTransform(tidy));
        settings.definitions_path = "/components/schemas".into();
        let answers = settings.clone().for_serialize();
        Self {
            requests: settings.for_deserialize().into(),
            answers: answers.with_transform(RecursiveTransform(absent_is_not_null)).into(),
        }
    }

    pub fn request<T: JsonSchema>(&mut self) -> Value {
        self.requests.subschema_for::<T>().into()
    }

    pub fn answer<T: JsonSchema>(&mut self) -> Value {
        self.answers.subschema_for::<T>().into()
    }

    /// The fields of `T` as parameter objects, which still lack their place.
    pub fn parameters<T: JsonSchema>(&mut self) -> Vec<Value> {
        let mut whole = T::json_schema(&mut self.requests);
        RecursiveTransform(tidy).transform(&mut whole);
        absent_is_not_null(&mut whole);
        let Some(Value::Object(fields)) = whole.remove("properties") else { return Vec::new() };
        let parameter = |(name, mut schema): (String, Value)| {
            let description = schema.as_object_mut().and_then(|it| it.remove("description"));
            let required = is_required(&whole, &name);
            let mut parameter = json!({"name": name, "required": required, "schema": schema});
            if let Some(description) = description {
                parameter["description"] = description;
            }
            parameter
        };
        fields.into_iter().map(parameter).collect()
    }

    /// A type that travels both ways has the request's schema, which its answers fit too.
    pub fn into_components(mut self) -> Map<String, Value> {
        let mut components = self.answers.take_definitions(true);
        components.extend(self.requests.take_definitions(true));
        components
    }
}

/// Takes Rust out of a schema: its doc tests and links, and bounds that only a format implies.
fn tidy(schema: &mut Schema) {
    if let Some(Value::String(description)) = schema.get_mut("description") {
        *description = plain(description);
    }
    let most = match schema.get("format").and_then(Value::as_str) {
        Some("uint32") => i64::from(u32::MAX),
        Some("int64") => i64::MAX,
        _ => return,
    };
    schema.ensure_object().entry("maximum").or_insert(most.into());
}

fn plain(rustdoc: &str) -> String {
    let (mut rest, mut text) = (rustdoc.split("\n\n```").next().unwrap_or_default(), String::new());
    while let Some((before, link)) = rest.split_once('[')
        && let Some((label, after)) = link.split_once(']')
    {
        text.extend([before, label]);
        rest = after.strip_prefix('(').and_then(|it| it.split_once(')')).map_or(after, |it| it.1);
    }
    text + rest
}

fn is_required(object: &Schema, field: &str) -> bool {
    let required = object.get("required").and_then(Value::as_array);
    required.is_some_and(|names| names.iter().any(|name| name == field))
}

/// An answer or a query string leaves an optional field out, where a request's JSON may say null.
fn absent_is_not_null(object: &mut Schema) {
    let Some(Value::Object(mut fields)) = object.remove("properties") else { return };
    let optional = fields.iter_mut().filter(|(name, _)| !is_required(object, name));
    for field in optional.filter_map(|(_, field)| field.as_object_mut()) {
        field.retain(|keyword, value| keyword != "default" || !value.is_null());
        if let Some([kind, null]) = field.get("type").and_then(Value::as_array).map(Vec::as_slice)
            && null == "null"
        {
            field.insert("type".into(), kind.clone());
        }
        if let Some([Value::Object(some), none]) =
            field.get("anyOf").and_then(Value::as_array).map(Vec::as_slice)
            && none["type"] == "null"
        {
            field.extend(some.clone());
            field.remove("anyOf");
        }
    }
    object.insert("properties".into(), fields.into());
}

impl JsonSchema for Nothing {
    fn schema_name() -> Cow<'static, str> {
        "Nothing".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "object", "additionalProperties": false})
    }
}
