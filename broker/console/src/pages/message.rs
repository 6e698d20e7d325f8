//! One message: its status in each group, its body, and its trace.

use jiff::Timestamp;
use rowmq_api::{Action, Attempt, Change, Kind, Outcome, Standing, Status, StoredMessage};

use super::{act, common::*};
use crate::view::Event;

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let message = handle.message(request.value("id")?, None).await?;
    let owns_topic = handle.may_change(Kind::Topic, &message.topic);
    let mut page = Page::new("messages", t_args("Message {0}", [&message.id]));
    page.badges = vec![status_badge(message.status)];
    page.actions = if owns_topic { actions(&message) } else { Vec::new() };

    let search = |name, value: &String| Item::text(value).link(link("messages", [(name, value)]));
    let position = message
        .partition
        .map(|it| format!("#{it}"))
        .into_iter()
        .chain(message.offset.map(format::count));
    let mut properties = vec![
        (t("Topic").into(), topic_link(&message.topic).cell()),
        (
            t("Key").into(),
            message.key.iter().chain(&message.lookup_keys).map(|it| search("key", it)).collect(),
        ),
        (t("Tag").into(), message.tag.iter().map(|it| search("tag", it)).collect()),
        (t("Published (UTC)").into(), Item::time(message.published_at).cell()),
        property(t("Partition and offset"), Some(Vec::from_iter(position).join(" · "))),
    ];
    properties.extend(message.due_at.map(|due| (t("Due (UTC)").into(), Item::time(due).cell())));
    page.add(Block::Properties(t("Details").into(), properties));
    if !message.groups.is_empty() {
        let row = |it: &Standing| {
            let owns_group = handle.may_change(Kind::Group, &it.group);
            let detail = it
                .reason
                .clone()
                .or(it.retry_at.map(|at| t_args("Next attempt {0}", [&format::relative(at)])));
            [
                [group_link(&it.group)]
                    .into_iter()
                    .chain(it.consumer.iter().map(Item::text))
                    .collect(),
                status_badge(it.status).cell(),
                detail.iter().map(Item::prose).collect(),
                Cell(if owns_group { group_actions(&message, it, owns_topic) } else { Vec::new() }),
            ]
        };
        page.add(Table::new(
            t("Groups"),
            [t("Group"), t("Status"), t("Reason"), ""],
            message.groups.iter().map(row),
        ));
    }
    page.add(Block::Timeline(t("Trace (UTC)").into(), timeline(&message)));
    if let Some(body) = message.body() {
        let (text, is_whole) = format::body(&body);
        let size = format::bytes(body.as_bytes().len() as i64);
        let note = if is_whole { size } else { t_args("The start of {0}", [&size]) };
        page.add(CodeBlock::block(t("Body"), note, text));
    }
    if !message.headers.is_empty() {
        page.add(Block::Properties(
            t("Headers").into(),
            message.headers.iter().map(|(name, it)| property(name, Some(it))).collect(),
        ));
    }
    Ok(page.into())
}

fn actions(message: &StoredMessage) -> Vec<Item> {
    let id = message.id.to_string();
    let to = |page, action| link(page, [("id", id.as_str()), ("action", action)]);
    let edit = Item::button(t("Edit"), to("edit-message", ""));
    let delete = Item::button(t("Delete"), to("act", "delete")).tone(Tone::Bad);
    match message.status {
        Status::Prepared | Status::Deleted => Vec::new(),
        Status::Delayed => vec![
            Item::action(t("Deliver now"), to("act", "retry")),
            edit,
            Item::button(t("Cancel"), to("cancel-message", "")).tone(Tone::Bad),
        ],
        _ if message
            .groups
            .iter()
            .any(|it| matches!(it.status, Status::Retrying | Status::Dead)) =>
        {
            vec![edit, delete]
        }
        _ => vec![delete],
    }
}

/// The buttons for the message in one group. Only the topic's application may change the message
/// itself.
fn group_actions(message: &StoredMessage, standing: &Standing, owns_topic: bool) -> Vec<Item> {
    let id = message.id.to_string();
    let group = standing.group.as_str();
    let to = |action| link("act", [("action", action), ("id", id.as_str()), ("group", group)]);
    let confirm = |action| Item::button(act::label(action), to(action));
    match (standing.status, owns_topic) {
        (Status::Dead, false) => {
            vec![Item::action(t("Replay"), link("replay", [("name", group), ("id", id.as_str())]))]
        }
        (_, false) => Vec::new(),
        (Status::Dead, _) => {
            vec![Item::action(t("Replay"), to("retry")).tone(Tone::Info), confirm("done")]
        }
        (Status::Retrying, _) => {
            vec![Item::action(t("Retry now"), to("retry")), confirm("done"), confirm("dead")]
        }
        (Status::Ready | Status::InFlight, _) => vec![confirm("done"), confirm("dead")],
        (Status::Done | Status::Expired, _) => vec![Item::button(t("Deliver again"), to("retry"))],
        _ => Vec::new(),
    }
}

fn timeline(message: &StoredMessage) -> Vec<Event> {
    let trace = message.trace.clone().unwrap_or_default();
    let published = event(
        message.published_at,
        Tone::Info,
        t("Published").into(),
        origin_text(&trace.published_by),
    );
    let mut events = vec![published];
    events.extend(trace.changes.iter().map(change));
    events.extend(trace.attempts.iter().map(attempt));
    // The times are formatted so that they sort as text.
    events.sort_by(|one, other| one.time.cmp(&other.time));
    events
}

fn event(time: Timestamp, tone: Tone, title: String, by: String) -> Event {
    Event { time: time.strftime("%F %T%.3f").to_string(), tone, title, by, note: String::new() }
}

fn change(change: &Change) -> Event {
    let title = match change.action {
        Action::Retry => t("Retried by hand"),
        Action::Done => t("Marked as done"),
        Action::Dead => t("Marked as dead"),
        Action::Delete => t("Deleted"),
        _ => t("Edited"),
    };
    let by: Vec<_> =
        change.group.iter().map(ToString::to_string).chain([origin_text(&change.by)]).collect();
    event(change.at, Tone::Info, title.into(), by.join(" · "))
}

fn attempt(attempt: &Attempt) -> Event {
    let (tone, outcome) = match attempt.outcome {
        Outcome::InFlight => (Tone::Info, t("In flight")),
        Outcome::Acked => (Tone::Good, t("Acknowledged")),
        Outcome::Nacked => (Tone::Bad, t("Failed")),
        Outcome::Lapsed => (Tone::Warning, t("Lease lapsed")),
        Outcome::TimedOut => (Tone::Warning, t("Timed out")),
        Outcome::Released => (Tone::Plain, t("Released")),
        _ => (Tone::Plain, t("Withdrawn")),
    };
    let took = attempt.ended_at.map(|end| {
        rowmq_api::Span::from_millis(end.as_millisecond() - attempt.started_at.as_millisecond())
    });
    let by = [
        Some(attempt.group.to_string()),
        attempt.consumer.as_ref().map(ToString::to_string),
        took.map(|it| it.to_string()),
    ];
    let title = t_args("Attempt {0}: {1}", [&attempt.attempt, &outcome]);
    let by = Vec::from_iter(by.into_iter().flatten()).join(" · ");
    Event {
        note: attempt.note.clone().unwrap_or_default(),
        ..event(attempt.started_at, tone, title, by)
    }
}
