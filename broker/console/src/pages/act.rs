//! Retries, settles, dead-letters or deletes messages. A GET counts the messages and asks for
//! confirmation, and a POST changes them.
//!
//! Each request does a bounded amount of work, so counting and changing may each take several
//! requests. The browser sends them one after another.

use jiff::SignedDuration;
use rowmq_api::{Action, Invalid, MessageId, Selection, Validate};

use super::{common::*, search};

pub(super) const ACTIONS: [&str; 4] = ["retry", "done", "dead", "delete"];

pub(super) fn label(action: &str) -> &'static str {
    match action {
        "retry" => t("Retry"),
        "done" => t("Mark as done"),
        "dead" => t("Mark as dead"),
        _ => t("Delete"),
    }
}

pub(super) async fn run(request: &PageRequest) -> Result<PageResponse> {
    let name = ACTIONS.into_iter().find(|it| *it == request.text("action"));
    let name = name.ok_or_else(|| Invalid::new("action", t("is missing")))?;
    let action: Action = serde_json::from_value(name.into())
        .map_err(|fault| Invalid::new("action", fault.to_string()))?;
    let ids = request.all("id").map(str::parse).collect::<Result<Vec<MessageId>, _>>()?;
    let mut search = search::read(request)?;
    let mut selection = Selection::default();
    selection.ids = Some(ids.clone()).filter(|ids| !ids.is_empty());
    selection.dry_run = !request.is_post;
    selection.validate()?;
    // `until` is fixed when counting starts, so messages that are published later are not changed.
    let until = match time_field(request, "until")? {
        Some(until) => until,
        None => {
            let now = request.handle()?.now().await?;
            now.checked_add(SignedDuration::from_millis(1)).unwrap_or(now)
        }
    };
    search.to = Some(search.to.map_or(until, |to| to.min(until)));
    let changed = request.handle()?.act(action, &search, &selection).await?;
    let count = changed.count.saturating_add(request.optional("so-far")?.unwrap_or(0));

    let mut fields = search::conditions(request);
    let back = |flash: Vec<(&'static str, String)>| match ids[..] {
        [id] if action != Action::Delete => {
            link("message", [("id", id.to_string())].into_iter().chain(flash))
        }
        _ => link("messages", search::conditions(request).into_iter().chain(flash)),
    };
    fields.extend([("action", name.to_owned()), ("until", until.to_string())]);
    fields.extend(ids.iter().map(|id| ("id", id.to_string())));
    let mut form =
        Form { cancel: Some(back(vec![])), ..Form::post("./act".into(), label(name), []) };
    match changed.next {
        None if request.is_post => {
            return Ok(PageResponse::redirect(back(vec![
                ("done", "changed".into()),
                ("count", count.to_string()),
            ])));
        }
        None if count == 0 => {
            form.text = t("No message would change.").into();
            form.submit = String::new();
        }
        None => {
            form.text = question(action, &format::count(count));
            form.tone = Tone::Bad;
        }
        Some(cursor) => {
            fields.extend([("cursor", cursor), ("so-far", count.to_string())]);
            form.is_query = !request.is_post;
            form.auto_submit = true;
            form.submit = t("Go on").into();
            form.text = match request.is_post {
                true => t_args("Working: {0} so far.", [&format::count(count)]),
                false => t_args("Counting: {0} so far.", [&format::count(count)]),
            };
        }
    }
    form.fields = fields.iter().map(|(name, value)| Field::hidden(name, value)).collect();
    let mut page = Page::new("messages", label(name)).with(form);
    let named = search::conditions(request).into_iter().filter(|(_, value)| !value.is_empty());
    page.badges = named
        .map(|(name, value)| {
            Item::badge(Tone::Plain, format!("{name}={}", format::excerpt(&value, 40)))
        })
        .collect();
    Ok(page.into())
}

fn question(action: Action, count: &dyn std::fmt::Display) -> String {
    match action {
        Action::Retry => t_args("This delivers {0} message{0s} now, or again.", [count]),
        Action::Done => t_args("This settles {0} message{0s} without any handling.", [count]),
        Action::Dead => t_args("This makes dead letters of {0} message{0s}.", [count]),
        _ => t_args("This deletes {0} message{0s} for good.", [count]),
    }
}
