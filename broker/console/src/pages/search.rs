//! The search for messages, across topics.

use jiff::Timestamp;
use rowmq_api::{Found, Kind, MessageId, Name, Search, Status, StoredMessage, Tail};
use rowmq_service::Handle;

use super::{
    act,
    common::*,
    conditions::{Conditions, quoted},
    message::is_dead,
    message_links::message_item,
};
use crate::view::Bulk;

const ROWS_PER_PAGE: u32 = 50;

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let mut page = Page::new("messages", t("Messages"));
    let topic = request.value::<Name>("topic").ok().filter(|it| handle.may_change(Kind::Topic, it));
    let publish = link("publish", topic.map(|it| ("topic", it)));
    page.actions = vec![Item::button(t("Publish"), publish).tone(Tone::Info)];
    let form = form().filled(request);
    match request.optional::<MessageId>("id") {
        Ok(Some(id)) => return Ok(PageResponse::redirect(link("message", [("id", id)]))),
        Ok(None) => {}
        Err(fault) => return form_with_error(page, form, fault),
    }
    match results(request).await {
        Ok(blocks) => {
            page.add(form);
            page.blocks.extend(blocks);
            Ok(page.into())
        }
        Err(failure) => form_with_error(page, form, failure),
    }
}

fn form() -> Form {
    let known: Vec<_> = statuses()
        .into_iter()
        .filter(|it| it.status != Status::Prepared)
        .map(|it| (variant_name(it.status), it.text))
        .collect();
    let choices = [("", t("Any"))]
        .into_iter()
        .chain(known.iter().map(|(value, name)| (value.as_str(), *name)));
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

async fn results(request: &PageRequest) -> Result<Vec<Block>> {
    let handle = request.handle()?;
    let typed = Conditions::read(request).await?;
    let as_of = handle.as_of().await?;
    let is_narrowed = typed.fields().iter().any(|(name, _)| *name != "topic");
    let is_start = !is_narrowed && typed.search.cursor.is_none();
    if is_start && !request.is_set("all") {
        let mut tail = Tail::default();
        (tail.topic, tail.limit) = (typed.search.topic.clone(), Some(ROWS_PER_PAGE));
        let messages = handle.tail(&tail).await?.messages;
        // Delayed messages are not in the log, so an empty log does not end the search.
        if !messages.is_empty() {
            let mut table = table(&typed, messages.iter().rev(), as_of);
            table.title = t("Newest messages").into();
            table.note = t("Older and delayed messages are under Browse all.").into();
            table.actions =
                vec![Item::button(t("Browse all"), typed.list_link([("all", "on".into())]))];
            return Ok(vec![table.into()]);
        }
    }

    // A key may really have spaces around it. More often they were pasted by accident.
    let mut found = find(handle, &typed).await?;
    let (used, other) = match typed.trimmed() {
        Some(trimmed) if found.messages.is_empty() && !request.is_set("exact") => {
            found = find(handle, &trimmed).await?;
            (trimmed, Some(typed))
        }
        trimmed => (typed, trimmed),
    };
    let mut table = table(&used, found.messages.iter(), as_of);
    table.more = found.next.map(|cursor| used.list_link([("cursor", cursor)]));
    if is_start {
        let command = match &used.search.topic {
            Some(topic) => cli(request, &format!("publish {topic} hello")),
            None => for_admin(request, cli(request, "publish orders hello")),
        };
        table = table.when_empty(t("No message is stored."), command);
    }
    let mut blocks = Vec::from_iter(used.reason_block());
    if let Some(other) = other {
        let (text, button) = spaces_notice(&used, &other);
        blocks.push(Block::Notice(Tone::Warning, text));
        table.actions.push(button);
    }
    table.actions.extend(erase_button(&used));
    blocks.push(table.into());
    Ok(blocks)
}

async fn find(handle: &Handle, conditions: &Conditions) -> Result<Found> {
    let mut search = conditions.search.clone();
    search.limit = Some(ROWS_PER_PAGE);
    handle.search(&search).await
}

/// Says which spelling of a key or a tag was searched for, and offers the `other`.
fn spaces_notice(used: &Conditions, other: &Conditions) -> (String, Item) {
    let labels = [&used.search.key, &used.search.tag].into_iter().flatten();
    let labels = Vec::from_iter(labels.map(|it| quoted(it))).join(", ");
    let (text, button) = match used.trimmed() {
        Some(_) => (
            t_args("This is the search for {0}, with the spaces around it.", [&labels]),
            t("Search without the spaces"),
        ),
        None => (
            t_args("This is the search for {0}, without the spaces around it.", [&labels]),
            t("Search with the spaces"),
        ),
    };
    (text, Item::button(button, other.list_link([])))
}

/// A search lists no undecided messages, so a key may have messages even if the table has no rows.
fn erase_button(conditions: &Conditions) -> Option<Item> {
    let Search { key, group, status, .. } = &conditions.search;
    let fields = conditions.fields().into_iter().chain([("action", "delete".into())]);
    (key.is_some() && group.is_none() && status.is_none())
        .then(|| Item::button(t("Delete all that match"), link("act", fields)).tone(Tone::Bad))
}

fn table<'a>(
    conditions: &Conditions,
    messages: impl Iterator<Item = &'a StoredMessage>,
    as_of: Timestamp,
) -> Table {
    let Search { topic, group, key, status, .. } = &conditions.search;
    let headings =
        ["", t("Id"), t("Topic"), t("Status"), t("Key"), t("Tag"), t("Published (UTC)"), t("Body")];
    let rows = messages.map(|it| row(it, group.as_ref()));
    let mut table = Table::new(t("Matches, by partition and oldest first"), headings, rows)
        .when_empty(t("Nothing matches."), "");
    let mut fields = conditions.fields();
    fields.extend([("as-of", as_of.to_string()), ("back", "messages".into())]);
    let buttons = act::ACTIONS.into_iter().zip(["retry", "done", "dead", "delete"]);
    table.bulk = Some(Bulk {
        page: "act",
        // As in the API, an action applies to a whole search only if the search names a topic, a
        // group or a key.
        label: match topic.is_some() || group.is_some() || key.is_some() {
            true => t("The ticked messages, or else all that match:"),
            false => t("The ticked messages:"),
        },
        fields,
        buttons: buttons.map(|(action, name)| (name, act::label(action, *status))).collect(),
    });
    table
}

fn row(message: &StoredMessage, group: Option<&Name>) -> [Cell; 8] {
    let short =
        |text: &Option<String>| Cell::of(text.as_deref().map(|text| format::excerpt(text, 32)));
    let is_also_dead = message.status != Status::Dead && message.groups.iter().any(is_dead);
    let statuses = is_also_dead.then_some(Status::Dead).into_iter().chain([message.status]);
    [
        Item::new(ItemKind::Checkbox, message.id).cell(),
        message_item(message.id, group).cell(),
        topic_link(&message.topic).cell(),
        statuses.map(status_badge).collect(),
        short(&message.key),
        short(&message.tag),
        Item::time(message.published_at).cell(),
        message.body().iter().map(format::preview).map(Item::code).collect(),
    ]
}
