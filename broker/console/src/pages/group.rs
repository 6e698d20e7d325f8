//! One group.

use rowmq_api::{
    Consumer, GroupSpec, Name, Named, PageQuery, PartitionRef, PartitionStats, Retry, Subscription,
};
use rowmq_service::{GroupState, MAX_BLOCKERS, StatsScope};

use super::{
    attention, charts,
    common::*,
    groups::{self, mode},
};

/// A broadcast group has each partition once for each consumer, so it may have many thousands.
const PARTITIONS_PER_PAGE: usize = 256;

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let name: &Name = &request.value("name")?;
    let group = handle.group(name).await?;
    let stats = handle.stats(name).await?;
    let spec = &group.spec;
    let counts = stats.counts;
    let search = |status| link("messages", [("group", name.as_str()), ("status", status)]);
    let mut page = Page::new("groups", name).live();
    page.lead = spec.description.clone().unwrap_or_default();
    add_actions(&mut page, &group);
    let summaries = handle.overview().await?.groups;
    let summary = summaries.iter().find(|it| it.group.name == *name);
    page.badges.extend(summary.and_then(|it| it.state()).map(|state| match state {
        GroupState::Paused => groups::badge(state).tone(Tone::Warning),
        _ => groups::badge(state),
    }));
    let hung = summary.and_then(|it| it.hung.as_ref());
    page.blocks.extend(hung.map(|it| Block::Notice(Tone::Bad, attention::hung_text(it))));
    let incidents = handle.all_alerts().await?;
    let open = incidents.iter().filter(|it| it.group.as_ref() == Some(name));
    page.blocks.extend(open.map(|it| Block::Notice(Tone::Bad, attention::alert_text(it))));
    page.add(Block::Stats(vec![
        Stat::new(t("Ready"), counts.ready).link(search("ready")),
        Stat::new(t("In flight"), counts.in_flight).link(search("inFlight")),
        Stat::new(t("Retrying"), counts.retrying).link(search("retrying")).highlight(Tone::Warning),
        Stat::new(t("Dead letters"), counts.dead)
            .link(object_link("dead-letters", name))
            .highlight(Tone::Bad),
        Stat::text(t("Oldest waiting"), format::duration(counts.oldest_ready_seconds as u64)),
        Stat::new(t("Acknowledged"), counts.acked),
    ]));
    charts::add_activity(&mut page, request, StatsScope::Group(name), counts.backlog as i64)
        .await?;
    page.add(consumer_table(request, name, summary.map_or(0, |it| it.consumers)).await?);
    page.add(partition_table(request, &stats.partitions));
    let subscriptions = spec.subscriptions.iter().map(|it| subscription_row(spec, it));
    page.add(Table::new(
        t("Subscriptions"),
        [t("Topic"), t("Mode"), t("Tags"), t("Filter"), t("Retries"), t("Timeout")],
        subscriptions,
    ));
    page.add(Block::Properties(
        t("Settings").into(),
        vec![
            property(t("Application"), spec.application.as_ref()),
            property(t("Owner"), spec.owner.as_ref()),
            property(t("Start at"), Some(variant_name(spec.start_at))),
            property(t("Lease"), Some(spec.lease)),
            property(t("Most in flight"), spec.max_in_flight),
            property(
                t("Rate limit"),
                spec.rate_limit.map(|it| format!("{} / {}", it.messages, it.per)),
            ),
            property(t("Keep dead letters for"), spec.dead_letter_retention),
            alerts_property(spec.alerts.as_ref()),
        ],
    ));
    Ok(page.with(manifest("ConsumerGroup", name, spec)?).into())
}

fn add_actions(page: &mut Page, group: &Named<GroupSpec>) {
    let name = group.name.as_str();
    let is_managed = add_manager_notice(page, group.manager.as_ref());
    page.actions = vec![
        Item::button(t("Dead letters"), object_link("dead-letters", name)),
        Item::button(t("Seek"), object_link("seek", name)),
    ];
    if is_managed && group.spec.paused {
        let text = t(
            "Its manifest pauses this group, so it cannot be resumed here. End the pause in the manifest.",
        );
        page.add(Block::Notice(Tone::Warning, text.into()));
    } else {
        let is_paused = group.paused || group.spec.paused;
        let (label, paused) = if is_paused { (t("Resume"), "") } else { (t("Pause"), "on") };
        page.actions.push(Item::action(label, link("pause", [("name", name), ("paused", paused)])));
    }
    let purge = link("act", [("group", name), ("action", "delete")]);
    let buttons = [
        (!is_managed).then(|| Item::button(t("Edit"), object_link("edit-group", name))),
        Some(Item::button(t("Purge"), purge).tone(Tone::Bad)),
        (!is_managed)
            .then(|| Item::button(t("Delete"), object_link("delete-group", name)).tone(Tone::Bad)),
    ];
    page.actions.extend(buttons.into_iter().flatten());
}

/// One page of the group's consumers, of which there are `total`.
async fn consumer_table(request: &PageRequest, name: &Name, total: i64) -> Result<Table> {
    let mut query = PageQuery::default();
    query.cursor = request.optional("after")?;
    let found = request.handle()?.consumers(name, &query).await?;
    let rows = found.consumers.iter().map(|it| consumer_row(name, it));
    let mut table = Table::new(t("Consumers"), consumer_headings(), rows);
    if query.cursor.is_none() && found.next.is_none() {
        let command = cli(request, &format!("consume {name}"));
        return Ok(table.when_empty(t("No consumer is registered."), command));
    }
    let to = |label, after| {
        Item::button(label, link("group", [("name", name.as_str()), ("after", after)]))
    };
    let [shown, total] = [found.consumers.len() as i64, total].map(format::count);
    let footer = [
        query.cursor.is_some().then(|| to(t("First page"), "")),
        Some(Item::text(t_args("{0} of {1} consumers", [&shown, &total]))),
        found.next.as_deref().map(|after| to(t("Next"), after)),
    ];
    table.footer.extend(footer.into_iter().flatten());
    Ok(table.when_empty(t("No further consumer is registered."), ""))
}

fn subscription_row(spec: &GroupSpec, it: &Subscription) -> [Cell; 6] {
    let retry = |it: &Retry| match it.max_attempts {
        0 => t_args(
            "{0}, without end, from {1}",
            [&variant_name(it.strategy), it.steps.first().unwrap_or(&it.interval)],
        ),
        max_attempts => t_args(
            "{0}, {1} attempt{1s}, from {2}",
            [&variant_name(it.strategy), &max_attempts, it.steps.first().unwrap_or(&it.interval)],
        ),
    };
    [
        topic_link(&it.topic).cell(),
        mode(spec.mode_of(it), spec.broadcasts(it)),
        it.tags.iter().map(|tag| Item::badge(Tone::Plain, tag)).collect(),
        it.filter.iter().map(Item::code).collect(),
        Cell::of(it.retry.as_ref().or(spec.retry.as_ref()).map(retry)),
        Cell::of(it.timeout.or(spec.timeout)),
    ]
}

fn partition_table(request: &PageRequest, partitions: &[PartitionStats]) -> Table {
    let row = |it: &PartitionStats| {
        let number = Item::text(format!("#{}", it.partition));
        let blocker =
            it.blocked_by.iter().flat_map(|it| [message_link(it.id), Item::ago(it.since)]);
        [
            [topic_link(&it.topic), number]
                .into_iter()
                .chain(it.consumer.iter().map(Item::text))
                .collect(),
            Item::count(it.settled_offset).cell(),
            Item::count(it.next_offset).cell(),
            Item::count(it.end_offset).cell(),
            Item::count(it.counts.ready).cell(),
            Item::count(it.counts.in_flight).cell(),
            Item::count(it.counts.retrying).cell(),
            Item::count(it.counts.dead).cell(),
            blocker.collect(),
        ]
    };
    let headings = [
        t("Partition"),
        t("Settled up to"),
        t("Next offset"),
        t("End offset"),
        t("Ready"),
        t("In flight"),
        t("Retrying"),
        t("Dead"),
        t("Held up by"),
    ];
    let (shown, footer) = paginate(request, partitions, PARTITIONS_PER_PAGE);
    let mut table = Table { footer, ..Table::new(t("Positions"), headings, shown.iter().map(row)) };
    if partitions.iter().filter(|it| it.blocked_by.is_some()).count() >= MAX_BLOCKERS {
        table.note =
            t_args("Only the {0} oldest messages that hold up others are named.", [&MAX_BLOCKERS]);
    }
    table.when_empty(t("None of its topics exists yet, or it broadcasts to nobody."), "")
}

pub(super) fn consumer_headings() -> [&'static str; 7] {
    [
        t("Consumer"),
        t("Group"),
        t("Partitions"),
        t("In flight"),
        t("First lease ends"),
        t("Last seen"),
        t("Labels"),
    ]
}

pub(super) fn consumer_row(group: &Name, it: &Consumer) -> [Cell; 7] {
    [
        Item::text(&it.id).cell(),
        group_link(group).cell(),
        Item::code(PartitionRef::ranges(&it.partitions)).cell(),
        Item::count(it.in_flight.unwrap_or_default()).cell(),
        it.lease_ends_at.map(Item::ago).into_iter().collect(),
        Item::ago(it.last_seen_at).cell(),
        it.labels
            .iter()
            .map(|(name, value)| Item::badge(Tone::Plain, format!("{name}={value}")))
            .collect(),
    ]
}
