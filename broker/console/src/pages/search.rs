//! The search for messages, across topics.

use rowmq_api::{Found, Invalid, MessageId, Search, Status, StoredMessage, Tail, Validate};

use super::common::*;
use crate::view::Bulk;

const ROWS_PER_PAGE: u32 = 50;
pub(super) const CONDITIONS: [&str; 7] = ["topic", "group", "status", "key", "tag", "from", "to"];

/// The user's search conditions, to pass on to another page.
pub(super) fn conditions(request: &PageRequest) -> Vec<(&'static str, String)> {
    CONDITIONS.map(|name| (name, request.text(name).to_owned())).into()
}

pub(super) fn read(request: &PageRequest) -> Result<Search, Invalid> {
    let text = |name| Some(request.text(name).to_owned()).filter(|text| !text.is_empty());
    let status = text("status").map(|value| serde_json::from_value(value.into())).transpose();
    let mut search = Search::default();
    search.status = status.map_err(|fault| Invalid::new("status", fault.to_string()))?;
    search.topic = request.optional("topic")?;
    search.group = request.optional("group")?;
    search.key = text("key");
    search.tag = text("tag");
    search.cursor = text("cursor");
    search.from = time_field(request, "from")?;
    search.to = time_field(request, "to")?;
    search.validate().map(|()| search)
}

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let mut page = Page::new("messages", t("Messages"));
    page.actions = vec![
        Item::button(t("Publish"), link("publish", [("topic", request.text("topic"))]))
            .tone(Tone::Info),
    ];
    let form = form().filled(request);
    match request.optional::<MessageId>("id") {
        Ok(Some(id)) => return Ok(PageResponse::redirect(link("message", [("id", id)]))),
        Ok(None) => {}
        Err(fault) => return form_with_error(page, form, fault),
    }
    match results(request).await {
        Ok(table) => Ok(page.with(form).with(table).into()),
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

async fn results(request: &PageRequest) -> Result<Table> {
    let mut search = read(request)?;
    let mut tail = Tail::default();
    search.limit = Some(ROWS_PER_PAGE);
    tail.limit = Some(ROWS_PER_PAGE);
    tail.topic = search.topic.clone();
    let is_narrowed =
        CONDITIONS[1..].iter().chain(&["cursor", "all"]).any(|name| request.is_set(name));
    let Found { mut messages, next, .. } = match is_narrowed {
        true => request.handle()?.search(&search).await?,
        false => request.handle()?.tail(&tail).await?,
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
    let link_with = |name, value: String| {
        link("messages", conditions(request).into_iter().chain([(name, value)]))
    };
    if is_narrowed {
        table.more = next.map(|cursor| link_with("cursor", cursor));
        table = table.when_empty(t("Nothing matches."), "");
    } else {
        table.actions = vec![Item::button(t("Browse all"), link_with("all", "on".into()))];
        let command =
            cli(request, &format!("publish {} hello", search.topic.as_deref().unwrap_or("orders")));
        table = table.when_empty(t("No message is stored."), command);
    }
    // As in the API, an action applies to a whole search only if the search names a topic, a group
    // or a key.
    let is_selection = search.topic.is_some() || search.group.is_some() || search.key.is_some();
    table.bulk = Some(Bulk {
        page: "act",
        label: if is_selection {
            t("The ticked messages, or else all that match:")
        } else {
            t("The ticked messages:")
        },
        fields: conditions(request),
        buttons: super::act::ACTIONS.map(|action| (action, super::act::label(action))).into(),
    });
    Ok(table)
}

fn row(message: &StoredMessage) -> [Cell; 8] {
    let short =
        |text: &Option<String>| Cell::of(text.as_deref().map(|text| format::excerpt(text, 32)));
    [
        Item::new(ItemKind::Checkbox, message.id).cell(),
        message_link(message.id).cell(),
        topic_link(&message.topic).cell(),
        status_badge(message.status).cell(),
        short(&message.key),
        short(&message.tag),
        Item::time(message.published_at).cell(),
        message.body().iter().map(format::preview).map(Item::code).collect(),
    ]
}
