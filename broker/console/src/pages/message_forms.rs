//! Editing a delayed message, or one group's retry or dead letter.

use std::collections::BTreeSet;

use rowmq_api::{
    Code, Invalid, MessageId, Name, Patch, Precondition, Status, StoredMessage, Version,
};

use super::{common::*, message::is_dead, message_content::*, message_links::message_fields};

/// The hidden field with the [`fingerprint`] of the body that the form began with.
const SHOWN: &str = "shown";

/// The message that is edited, and the group whose copy it is.
struct Target {
    id: MessageId,
    group: Option<Name>,
}

pub(super) async fn edit(request: &PageRequest) -> Result<PageResponse> {
    let target = Target { id: request.value("id")?, group: request.optional("group")? };
    let message = match request.handle()?.message(target.id, target.group.as_ref()).await {
        Ok(message) => message,
        Err(problem) if request.is_post => {
            return form_with_error(target.page(), target.form(None).filled(request), problem);
        }
        Err(problem) => return Err(problem),
    };
    if !request.is_post {
        return Ok(target.open(request, &message));
    }
    let (form, text) = values(&message);
    let shown = request.optional(SHOWN)?.unwrap_or_else(|| fingerprint(form, &text));
    // A browser changes line breaks and NULs, so a body that the user has not edited is not saved.
    let is_edited = fingerprint(request.text("form"), request.text("body")) != shown;
    match target.save(request, is_edited.then_some(&text)).await {
        Ok(()) => Ok(PageResponse::redirect(target.link("message", "saved"))),
        Err(problem) if problem.code == Code::PreconditionFailed => {
            Ok(target.conflict(request, &message, is_edited))
        }
        Err(problem) => {
            form_with_error(target.page(), target.form(Some(&message)).filled(request), problem)
        }
    }
}

/// Leads a bookmark of the former page for cancelling to the confirmation of that deletion.
pub(super) async fn cancel(request: &PageRequest) -> Result<PageResponse> {
    let id = request.value::<MessageId>("id")?.to_string();
    let fields = [("action", "delete"), ("status", "delayed"), ("id", &id)];
    Ok(PageResponse::redirect(link("act", fields)))
}

fn values(message: &StoredMessage) -> (&'static str, String) {
    body_values(message.body().unwrap_or("".into()))
}

fn fingerprint(form: &str, text: &str) -> Version {
    Version::of(format!("{form} {}", as_sent(text)))
}

/// The groups that have a retry or a dead letter of the message.
fn editable_groups(message: &StoredMessage) -> BTreeSet<&Name> {
    let editable = message.groups.iter().filter(|it| is_dead(it) || it.status == Status::Retrying);
    editable.map(|it| &it.group).collect()
}

impl Target {
    fn link(&self, page: &str, done: &str) -> String {
        let fields = message_fields(self.id, self.group.as_ref());
        link(page, fields.into_iter().chain([("done", done.into())]))
    }

    fn page(&self) -> Page {
        let Some(group) = &self.group else {
            return Page::new("messages", t_args("Edit {0}", [&self.id]));
        };
        let mut page = Page::new("messages", t_args("Edit {0} for {1}", [&self.id, group]));
        page.lead = t_args("Only {0} gets these changes.", [group]);
        page
    }

    /// Whether the form, as it is addressed, can change the message.
    fn fits(&self, message: &StoredMessage) -> bool {
        match &self.group {
            Some(group) => editable_groups(message).contains(group),
            None => message.status == Status::Delayed,
        }
    }

    /// The form, showing `message` if that could be read.
    fn form(&self, message: Option<&StoredMessage>) -> Form {
        let (form, text) = message.map(values).unwrap_or_default();
        let version = message.and_then(|it| it.version).map(|it| it.to_string());
        let mut fields = vec![
            Field::hidden("version", version.unwrap_or_default()),
            Field::hidden(SHOWN, fingerprint(form, &text)),
            Field::number("attemptsLeft", t("Attempts left"), ""),
        ];
        if message.is_none_or(|it| it.status != Status::Dead) {
            fields.extend(due_fields());
        }
        let [form_field, body_field] = body_fields();
        fields.extend([form_field.value(form), body_field.value(text)]);
        let form = Form::post(self.link("edit-message", ""), t("Save"), fields);
        Form { cancel: Some(self.link("message", "")), ..form }
    }

    /// The form, or else a choice of the groups for which the message can be edited.
    fn open(&self, request: &PageRequest, message: &StoredMessage) -> PageResponse {
        let mut page = self.page();
        // A draft needs its form, even if saving it will be refused.
        if self.fits(message) || request.draft.is_some() {
            return page.with(self.form(Some(message))).into();
        }
        let to = |group| link("edit-message", message_fields(self.id, Some(group)));
        let groups = Vec::from_iter(editable_groups(message));
        match groups[..] {
            [group] => return PageResponse::redirect(to(group)),
            [] => page.add(Block::Notice(Tone::Warning, not_editable().into())),
            _ => {
                let rows = groups.iter().map(|it| [Item::text(it).link(to(it)).cell()]);
                page.add(Table::new(t("Choose the group whose copy to edit"), [t("Group")], rows));
            }
        }
        page.actions = vec![Item::button(t("Go back"), self.link("message", ""))];
        page.into()
    }

    /// `replaced` is the stored body, if the user has typed another.
    async fn save(&self, request: &PageRequest, replaced: Option<&String>) -> Result<()> {
        let mut patch = Patch::default();
        let typed = replaced.map(|it| with_line_ends_of(it, &as_sent(request.text("body"))));
        patch.body = typed.map(|it| parse_body(request.text("form"), &it)).transpose()?;
        (patch.delay, patch.deliver_at) = read_due(request)?;
        patch.attempts_left = request.optional("attemptsLeft")?;
        if patch == Patch::default() {
            return Err(Invalid::new("", t("You have changed nothing.")).into());
        }
        patch.group.clone_from(&self.group);
        let version = request.optional::<Version>("version")?;
        let handle =
            request.handle()?.with_precondition(version.map_or(Precondition::None, Into::into));
        handle.patch_message(self.id, &patch).await.map(drop)
    }

    /// Shows what the user has typed beside the message as it is now. Saving again replaces that.
    fn conflict(
        &self,
        request: &PageRequest,
        now: &StoredMessage,
        is_edited: bool,
    ) -> PageResponse {
        let mut form = self.form(Some(now));
        for field in &mut form.fields {
            let is_body = matches!(field.name.as_str(), "form" | "body");
            if !matches!(field.input, Input::Hidden) && (is_edited || !is_body) {
                field.value = request.text(&field.name).into();
            }
        }
        let mut page = self.page();
        page.status = 412;
        page.badges = vec![status_badge(now.status)];
        let text = t(
            "Nothing was saved: the message has changed since you opened this form. What you typed is still here.",
        );
        page.add(Block::Notice(Tone::Warning, text.into()));
        if self.fits(now) {
            form.submit = t("Save anyway").into();
        } else {
            form.submit.clear();
            page.add(Block::Notice(Tone::Warning, not_editable().into()));
        }
        let body = now.body().filter(|_| is_edited);
        page.blocks.extend(body.map(|it| body_block(t("The body as it is now"), &it)));
        page.with(form).into()
    }
}

fn not_editable() -> &'static str {
    t("Only a delayed message, or a group's retry or dead letter, can be edited here.")
}
