//! One input of a form, and how its text maps to JSON.

use serde_json::{Value, json};

#[derive(Clone)]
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

#[derive(Clone)]
pub(crate) enum Input {
    Text,
    Number,
    /// A comma-separated list.
    List,
    /// Holds the `autocomplete` attribute, which tells a password manager what to offer.
    Password(&'static str),
    Lines,
    /// A few lines of prose.
    Paragraph,
    Check,
    /// A checkbox that sends this text, which names what the user has agreed to.
    Consent(String),
    /// A checkbox for each of these names. The field's value lists the ticked ones.
    Several(Vec<String>),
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

    /// Takes the values that a browser has sent for this field.
    pub fn fill<'a>(&mut self, mut values: impl Iterator<Item = &'a str>) {
        self.value = match self.input {
            Input::Several(_) => Vec::from_iter(values).join(", "),
            _ => values.next().unwrap_or_default().to_owned(),
        };
    }

    /// A browser sends nothing for a box that is not ticked.
    pub fn is_checkbox(&self) -> bool {
        matches!(self.input, Input::Check | Input::Consent(_) | Input::Several(_))
    }

    pub fn is_ticked(&self, name: &str) -> bool {
        self.value.split(", ").any(|it| it == name)
    }

    /// Whether this is a choice whose value is none of its choices, and so needs one more.
    pub fn is_unlisted(&self) -> bool {
        let is_listed = |(value, _): &(String, String)| *value == self.value;
        matches!(&self.input, Input::Choice(all) if !all.iter().any(is_listed))
            && !self.value.is_empty()
    }

    /// Whether `sent` is what a browser sends if nobody edits this field. A browser changes line
    /// breaks and NULs, and an input of one line drops the line breaks.
    pub fn is_unedited(&self, sent: &str) -> bool {
        let shown = self.value.replace("\r\n", "\n").replace('\r', "\n").replace('\0', "\u{fffd}");
        match self.input {
            Input::Check => shown.is_empty() == sent.is_empty(),
            Input::Text | Input::Number | Input::List => shown.replace('\n', "") == sent,
            _ => shown == sent,
        }
    }

    /// The value as JSON, or null if it is empty. An invalid number stays a string, so that the
    /// decoder reports it.
    pub fn json(&self) -> Value {
        let text = self.value.trim();
        match self.input {
            Input::Check => json!(!text.is_empty()),
            _ if text.is_empty() => Value::Null,
            Input::Number => text.parse().map_or_else(|_| json!(text), Value::Number),
            Input::List | Input::Several(_) => {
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

    /// The field's outer and inner key in the JSON object. A password has no path, and nor has a
    /// name that starts with `_`.
    pub(super) fn path(&self) -> Option<(&str, Option<&str>)> {
        let path = self.name.split_once('.').map(|(outer, inner)| (outer, Some(inner)));
        let is_password = matches!(self.input, Input::Password(_));
        (!self.name.is_empty() && !self.name.starts_with('_') && !is_password)
            .then(|| path.unwrap_or((&self.name, None)))
    }
}
