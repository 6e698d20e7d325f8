//! Forms, and how their fields map to a JSON object.

use rowmq_api::Problem;
use serde_json::{Value, json};

use super::Tone;
use crate::{i18n, request::PageRequest};

#[derive(Default)]
pub(crate) struct Form {
    pub title: String,
    pub text: String,
    pub action: String,
    /// The form only reads, so it is sent with GET.
    pub is_query: bool,
    /// The browser submits the form by itself, to continue work that takes several requests.
    pub auto_submit: bool,
    pub fields: Vec<Field>,
    pub submit: String,
    pub tone: Tone,
    pub cancel: Option<String>,
    pub error: String,
}

pub(crate) struct Field {
    /// The input's name, which is also its path in the JSON object, such as `retry.interval`.
    pub name: String,
    pub label: String,
    pub input: Input,
    pub value: String,
    pub example: &'static str,
    pub is_required: bool,
    pub error: String,
}

pub(crate) enum Input {
    Text,
    Number,
    /// A comma-separated list.
    List,
    /// Holds the `autocomplete` attribute, which tells a password manager what to offer.
    Password(&'static str),
    Lines,
    Check,
    Time,
    /// Each choice's value and label.
    Choice(Vec<(String, String)>),
    Hidden,
    /// Not an input, but the heading of the fields that follow.
    Heading,
}

impl Field {
    pub fn new(input: Input, name: impl Into<String>, label: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            label: label.into(),
            input,
            value: String::new(),
            example: "",
            is_required: false,
            error: String::new(),
        }
    }

    pub fn text(name: &str, label: &str, example: &'static str) -> Self {
        Self::new(Input::Text, name, label).example(example)
    }

    pub fn number(name: &str, label: &str, example: &'static str) -> Self {
        Self::new(Input::Number, name, label).example(example)
    }

    pub fn list(name: &str, label: &str, example: &'static str) -> Self {
        Self::new(Input::List, name, label).example(example)
    }

    pub fn choice<'a>(
        name: &str,
        label: &str,
        choices: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Self {
        let choices = choices.into_iter().map(|(value, label)| (value.into(), label.into()));
        Self::new(Input::Choice(choices.collect()), name, label)
    }

    pub fn hidden(name: &str, value: impl ToString) -> Self {
        Self::new(Input::Hidden, name, "").value(value)
    }

    pub fn heading(label: &str) -> Self {
        Self::new(Input::Heading, "", label)
    }

    pub fn example(self, example: &'static str) -> Self {
        Self { example, ..self }
    }

    pub fn value(self, value: impl ToString) -> Self {
        Self { value: value.to_string(), ..self }
    }

    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    /// The value as JSON, or null if it is empty. An invalid number stays a string, so that the
    /// decoder reports it.
    pub fn json(&self) -> Value {
        let text = self.value.trim();
        match self.input {
            Input::Check => json!(!text.is_empty()),
            Input::Password(_) if !self.value.is_empty() => json!(self.value),
            _ if text.is_empty() => Value::Null,
            Input::Number => text.parse().map_or_else(|_| json!(text), Value::Number),
            Input::List => {
                text.split([',', '，']).map(str::trim).filter(|it| !it.is_empty()).collect()
            }
            _ => json!(text),
        }
    }

    pub fn set_json(&mut self, value: &Value) {
        let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        self.value = match value {
            Value::Null | Value::Bool(false) => String::new(),
            Value::Array(items) => Vec::from_iter(items.iter().map(plain)).join(", "),
            value => plain(value),
        };
    }

    /// The field's outer and inner key in the JSON object. A name that starts with `_` has no path.
    fn path(&self) -> Option<(&str, Option<&str>)> {
        let path = self.name.split_once('.').map(|(outer, inner)| (outer, Some(inner)));
        (!self.name.is_empty() && !self.name.starts_with('_'))
            .then(|| path.unwrap_or((&self.name, None)))
    }
}

impl Form {
    pub fn post(action: String, submit: &str, fields: impl IntoIterator<Item = Field>) -> Self {
        let fields = Vec::from_iter(fields);
        Self { action, submit: submit.into(), fields, tone: Tone::Info, ..Self::default() }
    }

    pub fn query(page: &str, submit: &str, fields: impl IntoIterator<Item = Field>) -> Self {
        Self { is_query: true, ..Self::post(format!("./{page}"), submit, fields) }
    }

    /// Fills the fields with the values in the request.
    pub fn filled(mut self, request: &PageRequest) -> Self {
        self.fields.iter_mut().for_each(|field| field.value = request.text(&field.name).to_owned());
        self
    }

    /// Fills the fields with the values in `object`.
    pub fn showing(mut self, object: &Value) -> Self {
        for field in &mut self.fields {
            let Some((outer, inner)) = field.path() else { continue };
            field.set_json(inner.map_or(&object[outer], |inner| &object[outer][inner]));
        }
        self
    }

    /// Writes the fields into `object`, and keeps the values that the form has no field for. An
    /// inner object is removed if all its fields are empty.
    pub fn write(&self, object: &mut Value) {
        let values: Vec<_> =
            self.fields.iter().filter_map(|it| Some((it.path()?, it.json()))).collect();
        for ((outer, inner), value) in &values {
            let is_removed =
                values.iter().all(|((other, _), value)| other != outer || value.is_null());
            let (parent, name) = match inner {
                Some(inner) if !is_removed => (&mut object[outer], inner),
                _ => (&mut *object, outer),
            };
            match parent.as_object_mut() {
                Some(parent) if value.is_null() => drop(parent.remove(*name)),
                None if value.is_null() => {}
                _ => parent[name] = value.clone(),
            }
        }
    }

    /// Shows the error at its field, or at the top if the form has no such field.
    pub fn with_error(mut self, problem: &Problem) -> Self {
        let path = problem.field.as_deref().unwrap_or_default();
        let detail = i18n::problem_detail(problem);
        let is_at_fault = |field: &&mut Field| {
            let name = field.name.trim_start_matches('_');
            !name.is_empty()
                && !matches!(field.input, Input::Hidden)
                && path.split('[').next() == Some(name)
        };
        match self.fields.iter_mut().find(is_at_fault) {
            Some(field) => field.error = detail,
            None if path.is_empty() => self.error = detail,
            None => self.error = format!("{path}: {detail}"),
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_form_changes_its_own_fields_and_keeps_the_others() {
        let fields = [
            Field::number("partitions", "", "").value(" 4 "),
            Field::text("owner", "", ""),
            Field::list("alerts.email", "", "").value("a@b, c@d,"),
            Field::number("alerts.failures", "", ""),
            Field::number("rateLimit.messages", "", ""),
            Field::text("_name", "", "").value("orders"),
        ];
        let mut spec = json!({"owner": "ann", "ttl": "1h", "alerts": {"failures": 3, "remindEvery": "1h"}, "rateLimit": {"per": "1s"}});
        Form::post(String::new(), "", fields).write(&mut spec);
        assert_eq!(
            spec,
            json!({"partitions": 4, "ttl": "1h", "alerts": {"email": ["a@b", "c@d"], "remindEvery": "1h"}})
        );
    }
}
