//! Dead letters by group and by reason, and their export.

use std::cmp::Reverse;

use futures::{StreamExt, stream};
use jiff::Timestamp;
use rowmq_api::{
    Code, DeadLetter, DeadLetterQuery, Death, Name, Problem, Reason, Status, compact_json, limits,
};
use rowmq_service::GroupSummary;

use super::{act::Shown, common::*, conditions::read_reason, message_links::message_item, reasons};

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    match request.optional("name")? {
        Some(group) => by_reason(request, &group).await,
        None => by_group(request).await,
    }
}

async fn by_group(request: &PageRequest) -> Result<PageResponse> {
    let mut groups = request.handle()?.overview().await?.groups;
    groups.retain(|it| it.dead > 0);
    groups.sort_by_key(|it| Reverse(it.dead));
    let row = |GroupSummary { group, dead, recent, .. }: &GroupSummary| {
        let reasons = object_link("dead-letters", &group.name);
        [
            Item::text(&group.name).link(reasons.clone()).cell(),
            Cell::of(group.spec.application.as_ref()),
            Cell::of(group.spec.owner.as_ref()),
            Item::count(*dead).tone(Tone::Bad).cell(),
            Item::count(recent.dead).cell(),
            Item::button(t("Inspect"), reasons).cell(),
        ]
    };
    let headings = [
        t("Group"),
        t("Application"),
        t("Owner"),
        t("Dead letters"),
        t("New in the last minutes"),
        "",
    ];
    let table = Listing::new(request).table(
        headings,
        &groups,
        row,
        EmptyState::new(t("No group has dead letters."), ""),
    );
    Ok(Page::new("dead-letters", t("Dead letters")).live().with(table).into())
}

/// The links to what can be done with a group's dead letters, or with those of one reason.
struct Links<'a> {
    group: &'a Name,
    /// The reason's digest. Empty for all reasons.
    reason: &'a str,
}

impl Links<'_> {
    fn selection(&self) -> [(&str, &str); 3] {
        [("group", self.group.as_str()), ("status", "dead"), ("reason", self.reason)]
    }

    fn list(&self) -> String {
        link("messages", self.selection())
    }

    fn export(&self) -> String {
        link("export", [("name", self.group.as_str()), ("reason", self.reason)])
    }

    fn act(&self, action: &str) -> String {
        let fields = [("action", action), ("back", "dead-letters")];
        link("act", self.selection().into_iter().chain(fields))
    }
}

async fn by_reason(request: &PageRequest, group: &Name) -> Result<PageResponse> {
    let handle = request.handle()?;
    let as_of = handle.as_of().await?;
    let all = handle.dead_letter_reasons(group).await?;
    let mut page = Page::new("dead-letters", t_args("Dead letters of {0}", [group]));
    page.actions = vec![Item::button(t("Group"), object_link("group", group))];
    if all.total == 0 {
        return Ok(page
            .with(Block::Notice(Tone::Good, t("This group has no dead letters.").into()))
            .into());
    }
    let links = Links { group, reason: "" };
    page.badges = vec![Item::badge(Tone::Bad, format::count(all.total))];
    page.actions.extend([
        Item::button(t("Browse all"), links.list()),
        Item::button(t("Export all"), links.export()),
        Item::button(t("Mend from a file"), object_link("mend", group)),
        Item::button(t("Replay all"), links.act("retry")).tone(Tone::Info),
        Item::button(t("Delete all"), links.act("delete")).tone(Tone::Bad),
    ]);
    let is_sample = all.counted < all.total;
    if is_sample {
        page.lead = t_args(
            "The reasons below come from a sample of {0} of the {1} dead letters. Replay and Delete count exactly before they ask.",
            [&format::count(all.counted), &format::count(all.total)],
        );
    }
    for reason in &all.reasons {
        page.add(reason_table(group, reason, is_sample, as_of));
        if reasons::is_cut(&reason.reason) {
            let (title, text) = (t("The reason above, in full").into(), reason.reason.clone());
            page.add(Block::Code(CodeBlock {
                title,
                text,
                is_folded: true,
                ..CodeBlock::default()
            }));
        }
    }
    Ok(page.into())
}

fn reason_table(group: &Name, reason: &Reason, is_sample: bool, as_of: Timestamp) -> Table {
    let row = |it: &Death| {
        let (id, group, status) = (it.id, Some(group), Some(Status::Dead));
        [
            message_item(id, group),
            topic_link(&it.topic),
            Item::count(it.attempts),
            Item::time(it.dead_at),
            Shown { id, group, status, as_of, back: "dead-letters" }.retry(),
        ]
        .map(Item::cell)
    };
    let mut table = Table::new(
        &reasons::headline(&reason.reason),
        [t("Id"), t("Topic"), t("Attempts"), t("Died (UTC)"), ""],
        reason.latest.iter().map(row),
    );
    let links = Links { group, reason: &reasons::digest(&reason.reason) };
    let figure = |count: u64| match is_sample {
        true => t_args("at least {0}", [&format::count(count)]),
        false => format::count(count),
    };
    table.actions = vec![
        Item::button(t("List"), links.list()),
        Item::button(t("Export"), links.export()),
        Item::button(t_args("Replay {0}", [&figure(reason.count)]), links.act("retry")),
        Item::button(t_args("Delete {0}", [&figure(reason.count)]), links.act("delete"))
            .tone(Tone::Bad),
    ];
    let unlisted = reason.count.saturating_sub(reason.latest.len() as u64);
    table.footer.extend(
        (unlisted > 0)
            .then(|| Item::text(t_args("And {0} more.", [&figure(unlisted)])).link(links.list())),
    );
    table
}

/// Leads a bookmark of the former replay page to the confirmation of that replay.
pub(super) async fn replay(request: &PageRequest) -> Result<PageResponse> {
    let links = Links { group: &request.value("name")?, reason: request.text("reason") };
    let fields = [("action", "retry"), ("back", "dead-letters"), ("id", request.text("id"))];
    Ok(PageResponse::redirect(link("act", links.selection().into_iter().chain(fields))))
}

/// Sends the dead letters as lines of JSON, and holds only one page of them in memory.
pub(super) async fn export(request: &PageRequest) -> Result<PageResponse> {
    let (handle, group): (_, Name) = (request.handle()?.clone(), request.value("name")?);
    let mut query = DeadLetterQuery::default();
    query.limit = limits::PAGE;
    if request.is_set("reason") {
        query.reason = Some(read_reason(request, &group).await?);
    }
    // The first page is read before the download starts, so that a refusal can be shown.
    let first = handle.dead_letters(&group, &query).await?;
    let (start, name) = (json_lines(&first.messages), format!("{group}-dead-letters.jsonl"));
    let rest = stream::try_unfold(first.next, move |cursor| {
        let (handle, group, mut query) = (handle.clone(), group.clone(), query.clone());
        async move {
            let Some(cursor) = cursor else { return Ok(None) };
            query.cursor = Some(cursor);
            let page = handle.dead_letters(&group, &query).await?;
            Ok(Some((json_lines(&page.messages)?, page.next)))
        }
    });
    Ok(PageResponse::download(name, stream::iter([start]).chain(rest)))
}

fn json_lines(letters: &[DeadLetter]) -> Result<String> {
    let line = |letter| {
        let json = serde_json::to_string(letter);
        let json = json.map_err(|fault| Problem::new(Code::Internal, fault.to_string()))?;
        // A JSON body is kept as it was published, which may be on several lines.
        Ok(compact_json(&json) + "\n")
    };
    letters.iter().map(line).collect()
}
