//! The shared part of the forms that create or change an object.

use rowmq_api::{Code, Invalid, Name, Object, Problem, Validate};
use rowmq_manifest::yaml;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::common::*;

const YAML: &str = "_yaml";

pub(super) struct Editor<'a> {
    request: &'a PageRequest,
    page: Page,
    pub form: Form,
    /// The spec that the form starts from. Values that have no field in the form are kept.
    pub spec: Value,
    /// `None` if the object is new.
    name: Option<Name>,
}

impl<'a> Editor<'a> {
    /// The object's name comes from the query. If the query has no name, the object is new, and the
    /// form gets a field for the name.
    pub fn new(
        request: &'a PageRequest,
        section: &'static str,
        new_title: &str,
        spec: &impl Serialize,
        mut fields: Vec<Field>,
    ) -> Result<Self> {
        let name: Option<Name> = request.optional("name")?;
        let spec = json!(spec);
        let title =
            name.as_ref().map_or_else(|| new_title.to_owned(), |name| t_args("Edit {0}", [name]));
        if request.is_set("yaml") {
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
            ..Form::post(request.current_url(), t("Save"), fields)
        };
        let form = if request.is_post { form.filled(request) } else { form.showing(&spec) };
        Ok(Self { request, page: Page::new(section, title), form, spec, name })
    }

    /// Adds a button that switches between the form and YAML. Only YAML covers every field.
    pub fn with_yaml(mut self) -> Self {
        let (label, yaml) = if self.request.is_set("yaml") {
            (t("Edit as a form"), "")
        } else {
            (t("Edit as YAML"), "on")
        };
        self.page.actions.push(Item::button(
            label,
            link(self.request.page, [("name", self.request.text("name")), ("yaml", yaml)]),
        ));
        self
    }

    /// Returns the submitted name and spec. A new object is refused if its name is taken by an
    /// object of this `kind`, because saving would replace that object.
    pub async fn read<T: DeserializeOwned + Validate>(
        &self,
        kind: Object,
    ) -> Result<(Name, T), Problem> {
        let name = self.name.clone().map_or_else(|| self.request.value("_new"), Ok);
        let name = name.map_err(|fault| Invalid::new("new", fault.reason))?;
        if self.name.is_none() && self.request.handle()?.is_name_taken(kind, &name).await? {
            return Err(Problem::of_field(
                Code::Conflict,
                Invalid::new("new", t("is taken; choose another")),
            ));
        }
        let mut spec = self.spec.clone();
        if self.request.is_set("yaml") {
            spec = yaml::from_str::<Option<Value>>(self.request.text(YAML))?.unwrap_or(json!({}));
        }
        self.form.write(&mut spec);
        Ok((name, rowmq_api::decode(spec.to_string().as_bytes())?))
    }

    pub fn show(self) -> Result<PageResponse> {
        self.show_with(Vec::new())
    }

    pub fn show_with(self, more: Vec<Block>) -> Result<PageResponse> {
        Ok(more.into_iter().fold(self.page.with(self.form), Page::with).into())
    }

    /// Returns `saved`, or shows the form again if saving failed.
    pub fn finish(self, saved: Result<PageResponse>) -> Result<PageResponse> {
        saved.or_else(|failure| form_with_error(self.page, self.form, failure))
    }
}

pub(super) fn saved(page: &str, name: &str) -> PageResponse {
    PageResponse::redirect(link(page, [("name", name), ("done", "saved")]))
}

pub(super) fn deleted(page: &str) -> PageResponse {
    PageResponse::redirect(link(page, [("done", "deleted")]))
}

/// A member chooses among their own applications. An admin may type any name.
pub(super) fn application_field(request: &PageRequest) -> Field {
    match request.person().and_then(|person| person.applications.as_ref()) {
        Some(own) => Field::choice(
            "application",
            t("Application"),
            own.iter().map(|it| (it.as_str(), it.as_str())),
        ),
        None => Field::text("application", t("Application"), ""),
    }
}

pub(super) fn ownership_fields(request: &PageRequest) -> [Field; 3] {
    [
        application_field(request),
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

/// A choice among the values of an enum. They are not translated, so that they match a manifest.
pub(super) fn enum_field(name: &str, label: &str, values: &[&str]) -> Field {
    Field::choice(name, label, values.iter().map(|value| (*value, *value)))
}
