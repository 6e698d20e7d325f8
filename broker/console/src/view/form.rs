//! Forms, and how their fields map to a JSON object.

use std::collections::HashMap;

use rowmq_api::Problem;
use serde_json::{Value, json};

use super::{Field, Input, Tone, link};
use crate::{draft::Draft, i18n, request::PageRequest};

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
    /// Buttons that show the typed values in another form, and save nothing. See [`Form::add_view`].
    pub views: Vec<(String, String)>,
    /// The page has put the request's draft into the fields by itself.
    pub is_restored: bool,
    /// A switch of the language or the theme takes this form's values along.
    pub is_held: bool,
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
        self.fields.iter_mut().for_each(|field| field.fill(request.all(&field.name.clone())));
        self
    }

    /// Adds a button that leads to the page of `target`, and takes the typed values along.
    pub fn add_view(&mut self, label: &str, target: String) {
        self.views.push((label.into(), link("draft", [("back", target)])));
    }

    /// A confirmation has none. It is shown afresh, so that its figures are the present ones.
    pub fn has_typed_values(&self) -> bool {
        let is_fixed = |it: &Field| {
            matches!(it.input, Input::Hidden | Input::Heading | Input::Check | Input::Consent(_))
        };
        !self.fields.iter().all(is_fixed)
    }

    /// Makes this the form that a switch takes along, and puts in the values of `draft`. Hidden
    /// fields get theirs too, so that an edit keeps the version from which it has started.
    pub fn hold(&mut self, draft: Option<&Draft>) {
        self.is_held = true;
        let Some(draft) = draft.filter(|_| !self.is_restored) else { return };
        let mut seen = HashMap::<String, usize>::new();
        for field in &mut self.fields {
            let name = field.name.clone();
            let earlier = seen.entry(name.clone()).or_default();
            let mut values = draft.all(&name).skip(*earlier).peekable();
            if values.peek().is_some() || field.is_checkbox() {
                field.fill(values);
            }
            *earlier += 1;
        }
    }

    /// A form of only the fields that the user has edited, with their new values. `self` must have
    /// the values that the user was shown.
    pub fn edited(&self, request: &PageRequest) -> Self {
        let edit = |shown: &Field| {
            let mut field = shown.clone();
            field.fill(request.all(&shown.name));
            let is_sent = shown.is_checkbox() || request.has(&shown.name);
            let is_edited = is_sent && !shown.is_unedited(&field.value);
            if shown.value.contains("\r\n") {
                field.value = field.value.replace('\n', "\r\n");
            }
            is_edited.then_some(field)
        };
        Self { fields: self.fields.iter().filter_map(edit).collect(), ..Self::default() }
    }

    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| field.name == name)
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
    /// empty field removes its value, and an inner object goes with its last value.
    pub fn write(&self, object: &mut Value) {
        for field in &self.fields {
            let Some((outer, inner)) = field.path() else { continue };
            let Some(inner) = inner else {
                set_member(object, outer, field.json());
                continue;
            };
            let mut parent = object[outer].clone();
            set_member(&mut parent, inner, field.json());
            let is_empty = parent == json!({});
            set_member(object, outer, if is_empty { Value::Null } else { parent });
        }
    }

    /// Shows the error at its field, or at the top if the form has no such field.
    pub fn with_error(mut self, problem: &Problem) -> Self {
        let path = problem.field.as_deref().unwrap_or_default();
        let detail = i18n::problem_detail(problem);
        let is_at_fault = |field: &&mut Field| {
            let name = field.name.trim_start_matches('_');
            // An error about an inner object as a whole is about the value that it lacks.
            let is_lacking = field.value.is_empty()
                && field.path().is_some_and(|(outer, inner)| inner.is_some() && outer == path);
            !name.is_empty()
                && !matches!(field.input, Input::Hidden)
                && (path.split('[').next() == Some(name) || is_lacking)
        };
        match self.fields.iter_mut().find(is_at_fault) {
            Some(field) => field.error = detail,
            None if path.is_empty() => self.error = detail,
            None => self.error = format!("{path}: {detail}"),
        }
        self
    }
}

/// Sets one member of `object`, or removes it if `value` is null. Anything but an object is replaced
/// by one, since YAML that a user has typed may have any shape.
pub(crate) fn set_member(object: &mut Value, name: &str, value: Value) {
    if !object.is_object() {
        *object = json!({});
    }
    match object.as_object_mut() {
        Some(members) if value.is_null() => drop(members.remove(name)),
        _ => object[name] = value,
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
        let mut spec = json!({"owner": "ann", "ttl": "1h", "alerts": {"failures": 3, "remindEvery": "1h"}, "rateLimit": {"messages": 1}});
        Form::post(String::new(), "", fields).write(&mut spec);
        assert_eq!(
            spec,
            json!({"partitions": 4, "ttl": "1h", "alerts": {"email": ["a@b", "c@d"], "remindEvery": "1h"}})
        );
    }
}
