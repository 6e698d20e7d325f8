//! The audit log.

use rowmq_api::{Audit, AuditEntry, AuditQuery, Deed, Invalid, Object};

use super::common::*;

/// The fields that narrow the log.
const FILTERS: [&str; 4] = ["text", "by", "action", "name"];
/// Where a detail is cut in the whole log. A search shows all of it.
const DETAIL_CHARS: usize = 400;

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let page = Page::new("audit", t("Audit log"));
    let deeds = deeds().map(|(deed, _, label)| (variant_name(deed), label));
    let deeds = deeds.iter().map(|(value, label)| (value.as_str(), *label));
    let fields = [
        Field::text("text", t("Search"), t("Part of a name or a detail")),
        Field::text("by", t("Who"), ""),
        Field::choice("action", t("Action"), [("", t("Any action"))].into_iter().chain(deeds)),
        Field::text("name", t("Name"), ""),
    ];
    let form = Form::query("audit", t("Search"), fields).filled(request);
    match search(request).await {
        Ok(log) => Ok(page.with(form).with(table(request, log)).into()),
        Err(problem) if problem.field.is_some() => form_with_error(page, form, problem),
        Err(problem) => Err(problem),
    }
}

async fn search(request: &PageRequest) -> Result<Audit> {
    let mut query = AuditQuery::default();
    query.name = request.optional("name")?;
    query.by = request.optional("by")?;
    query.text = request.optional("text")?;
    if request.is_set("action") {
        let chosen = deeds().into_iter().find(|it| variant_name(it.0) == request.text("action"));
        query.action =
            Some(chosen.ok_or_else(|| Invalid::new("action", t("is not in the list")))?.0);
    }
    query.cursor = request.optional("cursor")?;
    query.limit = Some(50);
    request.handle()?.audit_log(&query).await
}

fn table(request: &PageRequest, log: Audit) -> Table {
    let is_search = FILTERS.iter().any(|name| request.is_set(name));
    let headings =
        [t("Time (UTC)"), t("Who"), t("Action"), t("Kind"), t("Name"), t("Messages"), t("Detail")];
    let chars = if is_search { usize::MAX } else { DETAIL_CHARS };
    let empty = match request.is_set("found") {
        true => t("There is no older entry to show."),
        false if is_search => t("Nothing matches."),
        false => t("Nothing has been changed yet."),
    };
    let rows = log.entries.iter().map(|entry| row(entry, chars));
    let mut table = Table::new("", headings, rows).when_empty(empty, "");
    let found = if request.is_set("found") || !log.entries.is_empty() { "on" } else { "" };
    let next = log.next.map(|cursor| {
        let kept = FILTERS.into_iter().map(|name| (name, request.text(name)));
        link("audit", kept.chain([("cursor", cursor.as_str()), ("found", found)]))
    });
    match is_search {
        // A request examines only a part of the log, so the browser goes on by itself.
        true => table.more = next,
        false => table.footer.extend(next.map(|link| Item::button(t("Next"), link))),
    }
    table
}

fn deeds() -> [(Deed, Tone, &'static str); 13] {
    [
        (Deed::Create, Tone::Good, t("Created")),
        (Deed::Update, Tone::Plain, t("Edited")),
        (Deed::Delete, Tone::Bad, t("Deleted")),
        (Deed::Orphan, Tone::Warning, t("Orphaned")),
        (Deed::Seek, Tone::Warning, t("Moved")),
        (Deed::Replay, Tone::Info, t("Replayed")),
        (Deed::RetryMessages, Tone::Info, t("Retried by hand")),
        (Deed::FinishMessages, Tone::Warning, t("Marked as done")),
        (Deed::DeadLetterMessages, Tone::Warning, t("Marked as dead")),
        (Deed::EditMessages, Tone::Warning, t("Edited messages")),
        (Deed::DeleteMessages, Tone::Bad, t("Deleted messages")),
        (Deed::Commit, Tone::Info, t("Committed")),
        (Deed::Rollback, Tone::Bad, t("Rolled back")),
    ]
}

fn row(it: &AuditEntry, detail_chars: usize) -> [Cell; 7] {
    let action = match deeds().into_iter().find(|(deed, ..)| *deed == it.action) {
        Some((_, tone, label)) => Item::badge(tone, label),
        None => Item::text(variant_name(it.action)),
    };
    let kind = match it.kind {
        Object::Topic => t("Topic"),
        Object::Group => t("Group"),
        Object::Token => t("Token"),
        Object::Application => t("Application"),
        Object::User => t("User"),
        Object::Transaction => t("Transaction"),
        _ => t("Outbox row"),
    };
    [
        Item::time(it.at).cell(),
        Item::text(&it.by).link(link("audit", [("by", &it.by)])).cell(),
        action.cell(),
        Item::text(kind).cell(),
        Item::text(&it.name).link(object_link("audit", &it.name)).cell(),
        it.count.into_iter().map(Item::count).collect(),
        Item::prose(format::excerpt(&it.detail, detail_chars)).cell(),
    ]
}
