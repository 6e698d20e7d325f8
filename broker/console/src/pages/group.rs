//! The list of groups, and one group.

use rowmq_api::{
    Consumer, GroupSpec, Name, PageQuery, PartitionRef, PartitionStats, Retry, Subscription,
};
use rowmq_service::{GroupState, GroupSummary, Overview, StatsScope};

use super::{charts, common::*, overview::alert_text};
use crate::view::ItemKind;

/// The most partitions to show. A broadcast group has each partition once for each consumer, so it
/// may have many thousands.
const MAX_PARTITIONS: usize = 512;

pub(super) fn rate(overview: &Overview, count: u64) -> Cell {
    Item::new(
        ItemKind::Number,
        format::approximate(count as f64 / overview.recent_time.as_secs_f64()),
    )
    .cell()
}

/// A badge that says why the group's backlog may not be going down.
pub(super) fn state(row: &GroupSummary) -> Option<Item> {
    row.state().map(|state| match state {
        GroupState::Paused => Item::badge(Tone::Plain, t("Paused")),
        GroupState::Hung => Item::badge(Tone::Bad, t("Hung consumer")),
        GroupState::Unattended => Item::badge(Tone::Warning, t("No consumer")),
        GroupState::Failing => Item::badge(Tone::Warning, t("Failing")),
        GroupState::FallingBehind => Item::badge(Tone::Warning, t("Falling behind")),
    })
}

pub(super) fn headings() -> [&'static str; 9] {
    [
        t("Name"),
        t("Application"),
        t("Topics"),
        t("Mode"),
        t("Consumers"),
        t("Acked/s"),
        t("Backlog"),
        t("In flight"),
        t("Dead"),
    ]
}

pub(super) fn row(overview: &Overview, it: &GroupSummary) -> [Cell; 9] {
    let name = &it.group.name;
    let spec = &it.group.spec;
    let others = (spec.subscriptions.len() > 2)
        .then(|| Item::text(format!("+{}", spec.subscriptions.len() - 2)));
    [
        [group_link(name)]
            .into_iter()
            .chain(state(it))
            .chain(manager_badge(it.group.manager.as_ref()))
            .collect(),
        Cell::of(spec.application.as_ref()),
        spec.subscriptions.iter().take(2).map(|it| topic_link(&it.topic)).chain(others).collect(),
        mode(spec.mode, spec.broadcast),
        Item::count(it.consumers).cell(),
        rate(overview, it.recent.acked),
        Item::count(it.backlog).cell(),
        Item::count(it.in_flight).cell(),
        count_link(it.dead, Tone::Bad, object_link("dead-letters", name)),
    ]
}

fn mode(mode: rowmq_api::Mode, broadcast: bool) -> Cell {
    [Item::text(variant_name(mode))]
        .into_iter()
        .chain(broadcast.then(|| Item::badge(Tone::Plain, t("Broadcast"))))
        .collect()
}

pub(super) async fn list(request: &PageRequest) -> Result<PageResponse> {
    let mut overview = request.handle()?.overview().await?;
    let listing = Listing::new(request);
    overview.groups.retain(|GroupSummary { group, .. }| {
        listing.matches(&group.name, &group.spec.application, &group.spec.owner)
    });
    let empty = EmptyState::new(
        t("There is no group yet."),
        curl(request, "PUT", "groups/billing", r#"{"subscriptions": [{"topic": "orders"}]}"#),
    );
    let table = listing.table(headings(), &overview.groups, |it| row(&overview, it), empty);
    let mut page = Page::new("groups", t("Groups")).with(listing.form()).with(table);
    page.actions = vec![Item::button(t("New group"), "./edit-group".into()).tone(Tone::Info)];
    Ok(page.into())
}

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let name: &Name = &request.value("name")?;
    let group = handle.group(name).await?;
    let stats = handle.stats(name).await?;
    let spec = &group.spec;
    let counts = stats.counts;
    let search = |status| link("messages", [("group", name.as_str()), ("status", status)]);
    let mut page = Page::new("groups", name).live();
    page.badges.extend(spec.paused.then(|| Item::badge(Tone::Warning, t("Paused"))));
    page.lead = spec.description.clone().unwrap_or_default();
    page.actions = vec![
        Item::button(t("Dead letters"), object_link("dead-letters", name)),
        Item::button(t("Seek"), object_link("seek", name)),
    ];
    if !add_manager_notice(&mut page, group.manager.as_ref()) {
        let (label, paused) = if spec.paused { (t("Resume"), "") } else { (t("Pause"), "on") };
        page.actions.extend([
            Item::action(label, link("pause", [("name", name.as_str()), ("paused", paused)])),
            Item::button(t("Edit"), object_link("edit-group", name)),
            Item::button(t("Delete"), object_link("delete-group", name)).tone(Tone::Bad),
        ]);
    }
    let incidents = handle.alerts(&PageQuery::default()).await?.alerts;
    let open = incidents.iter().filter(|it| it.group.as_ref() == Some(name));
    page.blocks.extend(open.map(|it| Block::Notice(Tone::Bad, alert_text(it))));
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
    let consumers = handle.consumers(name, &PageQuery::default()).await?.consumers;
    let consumers = Table::new(
        t("Consumers"),
        consumer_headings(),
        consumers.iter().map(|it| consumer_row(name, it)),
    );
    page.add(
        consumers
            .when_empty(t("No consumer is registered."), cli(request, &format!("consume {name}"))),
    );
    page.add(partition_table(&stats.partitions));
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

fn partition_table(partitions: &[PartitionStats]) -> Table {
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
    let mut table =
        Table::new(t("Positions"), headings, partitions.iter().take(MAX_PARTITIONS).map(row));
    table.footer.extend(
        partitions
            .len()
            .checked_sub(MAX_PARTITIONS + 1)
            .map(|more| Item::text(t_args("And {0} more.", [&(more + 1)]))),
    );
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
