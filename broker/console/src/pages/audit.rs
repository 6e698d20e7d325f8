//! The audit log.

use rowmq_api::{AuditEntry, AuditQuery, Deed, Object};

use super::common::*;

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let mut query = AuditQuery::default();
    query.name = request.optional("name")?;
    query.cursor = request.optional("cursor")?;
    query.limit = Some(50);
    let log = request.handle()?.audit_log(&query).await?;
    let headings =
        [t("Time (UTC)"), t("Who"), t("Action"), t("Kind"), t("Name"), t("Messages"), t("Detail")];
    let mut table = Table::new("", headings, log.entries.iter().map(row))
        .when_empty(t("Nothing has been changed yet."), "");
    table.footer.extend(log.next.map(|cursor| {
        Item::button(
            t("Next"),
            link("audit", [("name", request.text("name")), ("cursor", &cursor)]),
        )
    }));
    let form =
        Form::query("audit", t("Search"), [Field::text("name", t("Name"), "")]).filled(request);
    Ok(Page::new("audit", t("Audit log")).with(form).with(table).into())
}

fn row(it: &AuditEntry) -> [Cell; 7] {
    let (tone, action) = match it.action {
        Deed::Create => (Tone::Good, t("Created")),
        Deed::Delete => (Tone::Bad, t("Deleted")),
        Deed::Orphan => (Tone::Warning, t("Orphaned")),
        Deed::Seek => (Tone::Warning, t("Moved")),
        Deed::Replay => (Tone::Info, t("Replayed")),
        Deed::RetryMessages => (Tone::Info, t("Retried by hand")),
        Deed::FinishMessages => (Tone::Warning, t("Marked as done")),
        Deed::DeadLetterMessages => (Tone::Warning, t("Marked as dead")),
        Deed::EditMessages => (Tone::Warning, t("Edited messages")),
        Deed::DeleteMessages => (Tone::Bad, t("Deleted messages")),
        Deed::Commit => (Tone::Info, t("Committed")),
        Deed::Rollback => (Tone::Bad, t("Rolled back")),
        _ => (Tone::Plain, t("Edited")),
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
        Item::text(&it.by).cell(),
        Item::badge(tone, action).cell(),
        Item::text(kind).cell(),
        Item::text(&it.name).link(object_link("audit", &it.name)).cell(),
        it.count.into_iter().map(Item::count).collect(),
        Item::prose(format::excerpt(&it.detail, 400)).cell(),
    ]
}
