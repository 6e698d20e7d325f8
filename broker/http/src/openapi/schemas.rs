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

/// Requests may omit more fields than responses do, so each direction has its own generator.
pub(super) struct Schemas {
    requests: SchemaGenerator,
    responses: SchemaGenerator,
}

impl Schemas {
    pub fn new() -> Self {
        let mut settings =
            SchemaSettings::draft2020_12().with_transform(RecursiveTransform(clean_up));
        settings.definitions_path = "/components/schemas".into();
        let responses = settings.clone().for_serialize();
        Self {
            requests: settings.for_deserialize().into(),
            responses: responses.with_transform(RecursiveTransform(forbid_null)).into(),
        }
    }

    pub fn request<T: JsonSchema>(&mut self) -> Value {
        self.requests.subschema_for::<T>().into()
    }

    pub fn response<T: JsonSchema>(&mut self) -> Value {
        self.responses.subschema_for::<T>().into()
    }

    /// The fields of `T` as OpenAPI parameter objects. The caller adds their `in` field.
    pub fn parameters<T: JsonSchema>(&mut self) -> Vec<Value> {
        let mut whole = T::json_schema(&mut self.requests);
        RecursiveTransform(clean_up).transform(&mut whole);
        forbid_null(&mut whole);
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

    /// A type that is used in both directions gets the request's schema, which its responses also
    /// fit.
    pub fn into_components(mut self) -> Map<String, Value> {
        let mut components = self.responses.take_definitions(true);
        components.extend(self.requests.take_definitions(true));
        components
    }
}

/// Removes doc tests and doc links from the description. Also writes out the maximum of an integer,
/// which its format only implies.
fn clean_up(schema: &mut Schema) {
    if let Some(Value::String(description)) = schema.get_mut("description") {
        *description = strip_rustdoc(description);
    }
    let maximum = match schema.get("format").and_then(Value::as_str) {
        Some("uint32") => i64::from(u32::MAX),
        Some("int64") => i64::MAX,
        _ => return,
    };
    schema.ensure_object().entry("maximum").or_insert(maximum.into());
}

fn strip_rustdoc(rustdoc: &str) -> String {
    let mut rest = rustdoc.split("\n\n```").next().unwrap_or_default();
    let mut text = String::new();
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

/// Removes `null` from the types of optional fields. A response or a query string omits such a
/// field. Only a request's JSON may hold `null`.
fn forbid_null(object: &mut Schema) {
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
