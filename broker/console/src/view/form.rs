//! Forms, and how their fields map to a JSON object.

use rowmq_api::Problem;
use serde_json::{Value, json};

use super::Tone;
use crate::{visit::Visit, words};

#[derive(Default)]
pub(crate) struct Form {
    pub title: String,
    pub text: String,
    pub action: String,
    /// It only reads, so it goes into the address.
    pub is_query: bool,
    /// The browser sends it by itself, to go on with long work.
    pub goes_on: bool,
    pub fields: Vec<Field>,
    pub submit: String,
    pub tone: Tone,
    pub cancel: Option<String>,
    pub error: String,
}

pub(crate) struct Field {
    /// Also its path in the JSON object, such as `retry.interval`.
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
    /// Texts with commas between them.
    List,
    /// With what a password manager is to offer.
    Password(&'static str),
    Lines,
    Check,
    Time,
    /// Each choice's value and label.
    Choice(Vec<(String, String)>),
    Hidden,
    /// No field, but the heading of those that follow.
    Heading,
}

impl Field {
    pub fn new(input: Input, name: impl Into<String>, label: impl Into<String>) -> Self {
        let (value, example, is_required, error) = Default::default();
        Self { name: name.into(), label: label.into(), input, value, example, is_required, error }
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

    /// Null if it is empty. What is no number stays text, for the decoder to refuse.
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

    pub fn show(&mut self, value: &Value) {
        let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        self.value = match value {
            Value::Null | Value::Bool(false) => String::new(),
            Value::Array(items) => Vec::from_iter(items.iter().map(plain)).join(", "),
            value => plain(value),
        };
    }

    /// Its place in a JSON object. A name that starts with `_` has none.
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

    /// Takes the values that the visitor has sent.
    pub fn filled(mut self, visit: &Visit) -> Self {
        self.fields.iter_mut().for_each(|field| field.value = visit.text(&field.name).to_owned());
        self
    }

    pub fn showing(mut self, object: &Value) -> Self {
        for field in &mut self.fields {
            let Some((outer, inner)) = field.path() else { continue };
            field.show(inner.map_or(&object[outer], |inner| &object[outer][inner]));
        }
        self
    }

    /// Writes the fields into `object`, and keeps what the form has no field for. An inner object
    /// goes if all its fields are empty.
    pub fn write(&self, object: &mut Value) {
        let values: Vec<_> =
            self.fields.iter().filter_map(|it| Some((it.path()?, it.json()))).collect();
        for ((outer, inner), value) in &values {
            let is_gone =
                values.iter().all(|((other, _), value)| other != outer || value.is_null());
            let (holder, name) = match inner {
                Some(inner) if !is_gone => (&mut object[outer], inner),
                _ => (&mut *object, outer),
            };
            match holder.as_object_mut() {
                Some(holder) if value.is_null() => drop(holder.remove(*name)),
                None if value.is_null() => {}
                _ => holder[name] = value.clone(),
            }
        }
    }

    /// Shows the refusal at its field, or else at the top.
    pub fn refused(mut self, problem: &Problem) -> Self {
        let (path, detail) = (problem.field.as_deref().unwrap_or_default(), words::detail(problem));
        let is_blamed = |field: &&mut Field| {
            let name = field.name.trim_start_matches('_');
            !name.is_empty()
                && !matches!(field.input, Input::Hidden)
                && path.split('[').next() == Some(name)
        };
        match self.fields.iter_mut().find(is_blamed) {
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
