//! Retrying, settling, dead-lettering or deleting messages: first counted, then carried out.
//!
//! Each request does bounded work, so both halves may take several, which the browser sends in turn.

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

pub(super) async fn run(visit: &Visit) -> Result<Reply> {
    let name = ACTIONS.into_iter().find(|it| *it == visit.text("action"));
    let name = name.ok_or_else(|| Invalid::new("action", t("is missing")))?;
    let action: Action = serde_json::from_value(name.into())
        .map_err(|fault| Invalid::new("action", fault.to_string()))?;
    let ids = visit.all("id").map(str::parse).collect::<Result<Vec<MessageId>, _>>()?;
    let (mut search, mut selection) = (search::read(visit)?, Selection::default());
    (selection.ids, selection.dry_run) =
        (Some(ids.clone()).filter(|ids| !ids.is_empty()), !visit.posted);
    selection.validate()?;
    // What is published after the count is not touched.
    let until = match time_field(visit, "until")? {
        Some(until) => until,
        None => {
            let now = visit.handle()?.now().await?;
            now.checked_add(SignedDuration::from_millis(1)).unwrap_or(now)
        }
    };
    search.to = Some(search.to.map_or(until, |to| to.min(until)));
    let changed = visit.handle()?.act(action, &search, &selection).await?;
    let count = changed.count.saturating_add(visit.optional("so-far")?.unwrap_or(0));

    let mut fields = search::conditions(visit);
    let back = |news: Vec<(&'static str, String)>| match ids[..] {
        [id] if action != Action::Delete => {
            link("message", [("id", id.to_string())].into_iter().chain(news))
        }
        _ => link("messages", search::conditions(visit).into_iter().chain(news)),
    };
    fields.extend([("action", name.to_owned()), ("until", until.to_string())]);
    fields.extend(ids.iter().map(|id| ("id", id.to_string())));
    let mut form =
        Form { cancel: Some(back(vec![])), ..Form::post("./act".into(), label(name), []) };
    match changed.next {
        None if visit.posted => {
            return Ok(Reply::to(back(vec![
                ("done", "changed".into()),
                ("count", count.to_string()),
            ])));
        }
        None if count == 0 => {
            (form.text, form.submit) = (t("No message would change.").into(), String::new())
        }
        None => (form.text, form.tone) = (question(action, &format::count(count)), Tone::Bad),
        Some(cursor) => {
            fields.extend([("cursor", cursor), ("so-far", count.to_string())]);
            (form.is_query, form.goes_on, form.submit) = (!visit.posted, true, t("Go on").into());
            form.text = match visit.posted {
                true => say("Working: {0} so far.", [&format::count(count)]),
                false => say("Counting: {0} so far.", [&format::count(count)]),
            };
        }
    }
    form.fields = fields.iter().map(|(name, value)| Field::hidden(name, value)).collect();
    let mut page = Page::new("messages", label(name)).with(form);
    let named = search::conditions(visit).into_iter().filter(|(_, value)| !value.is_empty());
    page.badges = named
        .map(|(name, value)| {
            Item::badge(Tone::Plain, format!("{name}={}", format::excerpt(&value, 40)))
        })
        .collect();
    Ok(page.into())
}

fn question(action: Action, count: &dyn std::fmt::Display) -> String {
    match action {
        Action::Retry => say("This delivers {0} message{0s} now, or again.", [count]),
        Action::Done => say("This settles {0} message{0s} without any handling.", [count]),
        Action::Dead => say("This makes dead letters of {0} message{0s}.", [count]),
        _ => say("This deletes {0} message{0s} for good.", [count]),
    }
}
