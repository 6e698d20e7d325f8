//! One search across topics.

use rowmq_api::{Found, Invalid, MessageId, Search, Status, StoredMessage, Tail, Validate};

use super::common::*;
use crate::view::Bulk;

const ROWS: u32 = 50;
pub(super) const CONDITIONS: [&str; 7] = ["topic", "group", "status", "key", "tag", "from", "to"];

/// The visitor's conditions, to pass on to another page.
pub(super) fn conditions(visit: &Visit) -> Vec<(&'static str, String)> {
    CONDITIONS.map(|name| (name, visit.text(name).to_owned())).into()
}

pub(super) fn read(visit: &Visit) -> Result<Search, Invalid> {
    let text = |name| Some(visit.text(name).to_owned()).filter(|text| !text.is_empty());
    let status = text("status").map(|word| serde_json::from_value(word.into())).transpose();
    let mut search = Search::default();
    search.status = status.map_err(|fault| Invalid::new("status", fault.to_string()))?;
    (search.topic, search.group) = (visit.optional("topic")?, visit.optional("group")?);
    (search.key, search.tag, search.cursor) = (text("key"), text("tag"), text("cursor"));
    (search.from, search.to) = (time_field(visit, "from")?, time_field(visit, "to")?);
    search.validate().map(|()| search)
}

pub(super) async fn show(visit: &Visit) -> Result<Reply> {
    let mut page = Page::new("messages", t("Messages"));
    page.actions = vec![
        Item::button(t("Publish"), link("publish", [("topic", visit.text("topic"))]))
            .tone(Tone::Info),
    ];
    let form = form().filled(visit);
    match visit.optional::<MessageId>("id") {
        Ok(Some(id)) => return Ok(Reply::to(link("message", [("id", id)]))),
        Ok(None) => {}
        Err(fault) => return refused(page, form, fault),
    }
    match results(visit).await {
        Ok(table) => Ok(page.with(form).with(table).into()),
        Err(failure) => refused(page, form, failure),
    }
}

fn form() -> Form {
    let known: Vec<_> = statuses()
        .into_iter()
        .filter(|it| it.0 != Status::Prepared)
        .map(|(it, name, _)| (variant_name(it), name))
        .collect();
    let choices =
        [("", t("Any"))].into_iter().chain(known.iter().map(|(word, name)| (word.as_str(), *name)));
    let fields = [
        Field::text("id", t("Id"), ""),
        Field::text("key", t("Key"), ""),
        Field::text("tag", t("Tag"), ""),
        Field::text("topic", t("Topic"), ""),
        Field::text("group", t("Group"), ""),
        Field::choice("status", t("Status"), choices),
        Field::new(Input::Time, "from", t("Published from (UTC)")),
        Field::new(Input::Time, "to", t("Published before (UTC)")),
    ];
    Form::query("messages", t("Search"), fields)
}

async fn results(visit: &Visit) -> Result<Table> {
    let (mut search, mut tail) = (read(visit)?, Tail::default());
    (search.limit, tail.limit, tail.topic) = (Some(ROWS), Some(ROWS), search.topic.clone());
    let is_narrowed =
        CONDITIONS[1..].iter().chain(&["cursor", "all"]).any(|name| visit.is_set(name));
    let Found { mut messages, next, .. } = match is_narrowed {
        true => visit.handle()?.search(&search).await?,
        false => visit.handle()?.tail(&tail).await?,
    };
    if !is_narrowed {
        messages.reverse();
    }
    let title = if is_narrowed {
        t("Matches, by partition and oldest first")
    } else {
        t("Newest messages")
    };
    let headings =
        ["", t("Id"), t("Topic"), t("Status"), t("Key"), t("Tag"), t("Published (UTC)"), t("Body")];
    let mut table = Table::new(title, headings, messages.iter().map(row));
    let same_with = |name, value: String| {
        link("messages", conditions(visit).into_iter().chain([(name, value)]))
    };
    if is_narrowed {
        table.more = next.map(|cursor| same_with("cursor", cursor));
        table = table.or_else(t("Nothing matches."), "");
    } else {
        table.actions = vec![Item::button(t("Browse all"), same_with("all", "on".into()))];
        let command =
            cli(visit, &format!("publish {} hello", search.topic.as_deref().unwrap_or("orders")));
        table = table.or_else(t("No message is stored."), command);
    }
    // As in the API, a whole search can be acted on only if it names a topic, a group or a key.
    let is_selection = search.topic.is_some() || search.group.is_some() || search.key.is_some();
    table.bulk = Some(Bulk {
        page: "act",
        label: if is_selection {
            t("The ticked messages, or else all that match:")
        } else {
            t("The ticked messages:")
        },
        fields: conditions(visit),
        buttons: super::act::ACTIONS.map(|action| (action, super::act::label(action))).into(),
    });
    Ok(table)
}

fn row(message: &StoredMessage) -> [Cell; 8] {
    let short =
        |text: &Option<String>| Cell::of(text.as_deref().map(|text| format::excerpt(text, 32)));
    [
        Item::new(Look::Tick, message.id).cell(),
        message_link(message.id).cell(),
        topic_link(&message.topic).cell(),
        status_badge(message.status).cell(),
        short(&message.key),
        short(&message.tag),
        Item::time(message.published_at).cell(),
        message.body().iter().map(format::preview).map(Item::code).collect(),
    ]
}
