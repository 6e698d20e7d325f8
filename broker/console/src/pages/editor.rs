//! What the forms share that create or change an object.

use rowmq_api::{Code as Refusal, Invalid, Name, Object, Problem, Validate};
use rowmq_manifest::yaml;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::common::*;

const YAML: &str = "_yaml";

pub(super) struct Editor<'a> {
    visit: &'a Visit,
    page: Page,
    pub form: Form,
    /// What the form starts from, and what keeps all that it has no field for.
    pub spec: Value,
    /// Absent if the object is new.
    name: Option<Name>,
}

impl<'a> Editor<'a> {
    /// The object's name is in the query. A new object has none there, and a field for it instead.
    pub fn new(
        visit: &'a Visit,
        section: &'static str,
        new_title: &str,
        spec: &impl Serialize,
        mut fields: Vec<Field>,
    ) -> Result<Self> {
        let (name, spec): (Option<Name>, _) = (visit.optional("name")?, json!(spec));
        let title =
            name.as_ref().map_or_else(|| new_title.to_owned(), |name| say("Edit {0}", [name]));
        if visit.is_set("yaml") {
            fields = vec![
                Field::new(Input::Lines, YAML, t("The whole spec, as YAML"))
                    .value(yaml::to_string(&spec)?),
            ];
        }
        if name.is_none() {
            fields.insert(0, Field::text("_new", t("Name"), "").required());
        }
        let form = Form {
            cancel: Some(format!("./{section}")),
            ..Form::post(visit.here(), t("Save"), fields)
        };
        let form = if visit.posted { form.filled(visit) } else { form.showing(&spec) };
        Ok(Self { visit, page: Page::new(section, title), form, spec, name })
    }

    /// Offers the other way to edit, which reaches every field.
    pub fn with_yaml(mut self) -> Self {
        let (label, yaml) = if self.visit.is_set("yaml") {
            (t("Edit as a form"), "")
        } else {
            (t("Edit as YAML"), "on")
        };
        self.page.actions.push(Item::button(
            label,
            link(self.visit.page, [("name", self.visit.text("name")), ("yaml", yaml)]),
        ));
        self
    }

    /// What was sent. A new object is refused if one of this `kind` has its name, as it would replace that.
    pub async fn read<T: DeserializeOwned + Validate>(
        &self,
        kind: Object,
    ) -> Result<(Name, T), Problem> {
        let name = self.name.clone().map_or_else(|| self.visit.value("_new"), Ok);
        let name = name.map_err(|fault| Invalid::new("new", fault.reason))?;
        if self.name.is_none() && self.visit.handle()?.is_name_taken(kind, &name).await? {
            return Err(Problem::of_field(
                Refusal::Conflict,
                Invalid::new("new", t("is taken; choose another")),
            ));
        }
        let mut spec = self.spec.clone();
        if self.visit.is_set("yaml") {
            spec = yaml::from_str::<Option<Value>>(self.visit.text(YAML))?.unwrap_or(json!({}));
        }
        self.form.write(&mut spec);
        Ok((name, rowmq_api::decode(spec.to_string().as_bytes())?))
    }

    pub fn show(self) -> Result<Reply> {
        self.show_with(Vec::new())
    }

    pub fn show_with(self, more: Vec<Block>) -> Result<Reply> {
        Ok(more.into_iter().fold(self.page.with(self.form), Page::with).into())
    }

    pub fn conclude(self, saved: Result<Reply>) -> Result<Reply> {
        saved.or_else(|failure| refused(self.page, self.form, failure))
    }
}

pub(super) fn saved(page: &str, name: &str) -> Reply {
    Reply::to(link(page, [("name", name), ("done", "saved")]))
}

pub(super) fn deleted(page: &str) -> Reply {
    Reply::to(link(page, [("done", "deleted")]))
}

/// A member chooses among their own, and an admin may name any.
pub(super) fn application_field(visit: &Visit) -> Field {
    match visit.person().and_then(|person| person.applications.as_ref()) {
        Some(own) => Field::choice(
            "application",
            t("Application"),
            own.iter().map(|it| (it.as_str(), it.as_str())),
        ),
        None => Field::text("application", t("Application"), ""),
    }
}

pub(super) fn ownership_fields(visit: &Visit) -> [Field; 3] {
    [
        application_field(visit),
        Field::text("owner", t("Owner"), ""),
        Field::text("description", t("Description"), ""),
    ]
}

pub(super) fn alert_fields() -> [Field; 6] {
    [
        Field::heading(t("Alerts")),
        Field::list("alerts.channels", t("Channels"), ""),
        Field::list("alerts.email", t("Mail addresses"), "team@example.com"),
        Field::number("alerts.deadLetters", t("From this many dead letters"), "1"),
        Field::number("alerts.backlogAbove", t("Above this backlog"), ""),
        Field::text("alerts.noConsumerFor", t("After this long without a consumer"), "5m"),
    ]
}

/// For the values of an enum, which have the same names in both languages as in a manifest.
pub(super) fn word_field(name: &str, label: &str, words: &[&str]) -> Field {
    Field::choice(name, label, words.iter().map(|word| (*word, *word)))
}
