//! The parts that the forms of several kinds of object share.

use rowmq_api::{Alerts, Code, Discards, Edit, GroupDiscards, Name, Precondition, Version};
use rowmq_service::Handle;
use serde_json::{Value, json};

use super::common::*;
use crate::view::set_member;

/// The hidden field with the version of the object that a form has shown.
pub(super) const VERSION: &str = "_version";
const DISCARD: &str = "_discard";

/// One attempt to store what a form has sent.
pub(super) struct Saving<'a> {
    pub request: &'a PageRequest,
    /// It refuses to write unless the object is as the form has shown it.
    pub handle: Handle,
    pub name: Name,
    /// The spec that is being replaced, or `None` if the object is new.
    pub old: Option<&'a Value>,
    /// The warnings to show if the form comes back. Those that have been accepted stay among them.
    pub warnings: Vec<Field>,
}

impl Saving<'_> {
    /// Whether the user has accepted a warning. `about` names what it covers, so that a tick for
    /// one thing does not count for another.
    pub fn is_accepted(
        &mut self,
        field: &str,
        about: String,
        warning: String,
        answer: &'static str,
    ) -> bool {
        let given = self.request.text(field);
        let is_accepted = given == about;
        self.warnings.retain(|it| it.name != field);
        let consent = Field::new(Input::Consent(about), field, warning);
        self.warnings.push(consent.example(answer).value(given));
        is_accepted
    }

    /// The options for a change that may discard as many messages as the user has accepted. `cause`
    /// is the part of the new spec that decides which messages those are.
    pub fn accepted_discards(&self, cause: &Value) -> Edit {
        let answer = self.request.text(DISCARD).split_once(' ');
        let answer = answer.filter(|(_, about)| *about == fingerprint(cause));
        let mut edit = Edit::default();
        edit.discard = answer.and_then(|(total, _)| total.parse().ok());
        edit.force = edit.discard.is_some();
        edit
    }

    /// Whether the change was stored. If it would discard messages, this asks the user instead.
    pub fn is_stored<T>(&mut self, result: Result<T>, cause: &Value) -> Result<bool> {
        let Err(problem) = result else { return Ok(true) };
        let Some(discards) = &problem.discards else { return Err(problem) };
        let about = format!("{} {}", discards.total(), fingerprint(cause));
        self.is_accepted(DISCARD, about, discards_text(discards), t("Discard these messages"));
        Ok(false)
    }
}

fn fingerprint(value: &Value) -> String {
    Version::of(value.to_string()).to_string()
}

fn discards_text(discards: &Discards) -> String {
    let line = |it: &GroupDiscards| {
        let [unconsumed, dead] = [it.unconsumed, it.dead].map(format::count);
        t_args(
            "Group {0} loses {2} unconsumed message{2s} and {3} dead letter{3s} of topic {1}.",
            [&it.group, &it.topic, &unconsumed, &dead],
        )
    };
    let total = t_args("Saving discards {0} message{0s}.", [&format::count(discards.total())]);
    Vec::from_iter([total].into_iter().chain(discards.groups.iter().map(line))).join("\n")
}

/// Asks before an object is deleted, and deletes it only if it is still as it was then. `current` is
/// its present version, and `delete` gets a handle that checks the confirmed one.
pub(super) async fn confirm_and_delete<Deleting: Future<Output = Result<()>>>(
    request: &PageRequest,
    section: &'static str,
    current: Option<Version>,
    question: String,
    delete: impl FnOnce(Handle) -> Deleting,
) -> Result<PageResponse> {
    let name: Name = request.value("name")?;
    let mut page = Page::new(section, t_args("Delete {0}?", [&name]));
    if request.is_post {
        let confirmed = request.optional::<Version>(VERSION)?;
        let precondition = confirmed.map_or(Precondition::None, Precondition::from);
        match delete(request.handle()?.with_precondition(precondition)).await {
            Ok(()) => return Ok(deleted(section)),
            Err(problem) if problem.code != Code::PreconditionFailed => return Err(problem),
            // It is gone, as after a second click.
            Err(_) if current.is_none() => return Ok(deleted(section)),
            Err(problem) => page.status = problem.status,
        }
        let text = t("Someone has changed this since you were asked, so nothing was deleted.");
        page.add(Block::Notice(Tone::Warning, text.into()));
    }
    let mut form = confirmation(request, t("Delete"), question, format!("./{section}"));
    form.fields.extend(current.map(|version| Field::hidden(VERSION, version)));
    Ok(page.with(form).into())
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
        Field::new(Input::Paragraph, "description", t("Description")),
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

/// Turns the alerts off if the user has emptied their last field, and no rule is left that the form
/// does not show.
pub(super) fn remove_emptied_alerts(edited: &Form, spec: &mut Value) {
    let shown = Form::post(String::new(), "", alert_fields()).showing(spec);
    let is_emptied = edited.fields.iter().any(|it| it.name.starts_with("alerts."))
        && shown.fields.iter().all(|it| it.value.is_empty());
    let rest = serde_json::from_value::<Alerts>(spec["alerts"].clone());
    if is_emptied && rest.is_ok_and(|rest| rest == Alerts::default()) {
        set_member(spec, "alerts", json!(null));
    }
}

/// A choice among the values of an enum. They are not translated, so that they match a manifest.
pub(super) fn enum_field(name: &str, label: &str, values: &[&str]) -> Field {
    Field::choice(name, label, values.iter().map(|value| (*value, *value)))
}
