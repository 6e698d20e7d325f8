//! Dead letters by group and by reason, and the page that replays them.

use std::cmp::Reverse;

use rowmq_api::{Code, Death, MessageId, Name, Problem, Reason, Replay};
use rowmq_service::GroupSummary;
use xxhash_rust::xxh3::xxh3_64;

use super::common::*;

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

/// A reason may be kilobytes long, so links hold its hash instead.
fn digest(reason: &Reason) -> String {
    format!("{:016x}", xxh3_64(reason.reason.as_bytes()))
}

async fn by_reason(request: &PageRequest, group: &Name) -> Result<PageResponse> {
    let all = request.handle()?.dead_letter_reasons(group).await?;
    let replay = |name, value: &str| link("replay", [("name", group.as_str()), (name, value)]);
    let mut page = Page::new("dead-letters", t_args("Dead letters of {0}", [group]));
    page.actions = vec![Item::button(t("Group"), object_link("group", group))];
    if all.total == 0 {
        return Ok(page
            .with(Block::Notice(Tone::Good, t("This group has no dead letters.").into()))
            .into());
    }
    let selection = [("group", group.as_str()), ("status", "dead")];
    page.badges = vec![Item::badge(Tone::Bad, format::count(all.total))];
    page.actions.extend([
        Item::button(t("Browse all"), link("messages", selection)),
        Item::button(t("Replay all"), replay("", "")).tone(Tone::Info),
        Item::button(t("Purge"), link("act", selection.into_iter().chain([("action", "delete")])))
            .tone(Tone::Bad),
    ]);
    if all.counted < all.total {
        page.lead =
            t_args("The reasons cover the latest {0} of them.", [&format::count(all.counted)]);
    }
    for reason in &all.reasons {
        let row = |it: &Death| {
            let replay_button = Item::action(t("Replay"), replay("id", &it.id.to_string()));
            [
                message_link(it.id),
                topic_link(&it.topic),
                Item::count(it.attempts),
                Item::time(it.dead_at),
                replay_button,
            ]
            .map(Item::cell)
        };
        let title = if reason.reason.is_empty() {
            t("No reason given").into()
        } else {
            format::excerpt(&reason.reason, 300)
        };
        let mut table = Table::new(
            &title,
            [t("Id"), t("Topic"), t("Attempts"), t("Died (UTC)"), ""],
            reason.latest.iter().map(row),
        );
        table.actions = vec![Item::button(
            t_args("Replay {0}", [&format::count(reason.count)]),
            replay("reason", &digest(reason)),
        )];
        let unlisted = reason.count - reason.latest.len() as u64;
        table.footer.extend(
            (unlisted > 0).then(|| Item::text(t_args("And {0} more.", [&format::count(unlisted)]))),
        );
        page.add(table);
    }
    Ok(page.into())
}

pub(super) async fn replay(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let group: Name = request.value("name")?;
    let all = handle.dead_letter_reasons(&group).await?;
    let (which, count, is_exact) =
        match (request.optional::<MessageId>("id")?, request.text("reason")) {
            (Some(id), _) => (Replay::ids(vec![id]), 1, true),
            (None, "") => (Replay::all(), all.total, true),
            (None, wanted) => {
                let not_found =
                    || Problem::new(Code::NotFound, t("No dead letter has this reason any more."));
                let reason =
                    all.reasons.iter().find(|it| digest(it) == wanted).ok_or_else(not_found)?;
                (Replay::with_reason(&reason.reason), reason.count, all.counted == all.total)
            }
        };
    if request.is_post {
        let count = handle.replay(&group, which).await?.count.to_string();
        return Ok(PageResponse::redirect(link(
            "dead-letters",
            [("name", group.as_str()), ("done", "replayed"), ("count", &count)],
        )));
    }
    let count = format!("{}{}", if is_exact { "" } else { "≥ " }, format::count(count));
    let question = t_args(
        "This gives {0} dead letter{0s} back to {1}, with fresh attempts.",
        [&count, &group],
    );
    let form = Form {
        tone: Tone::Info,
        ..confirmation(request, t("Replay"), question, object_link("dead-letters", &group))
    };
    let mut page = Page::new("dead-letters", t("Replay")).with(form);
    page.lead = format::excerpt(&which.reason.unwrap_or_default(), 300);
    Ok(page.into())
}
