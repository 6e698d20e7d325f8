//! The list of topics, and one topic.

use rowmq_api::{Code, Name, Problem, ProducerQuery};
use rowmq_service::{Overview, PartitionSummary, StatsScope, TopicSummary};

use super::{
    attention::alert_text,
    charts,
    commands::{Example, script},
    common::*,
    groups,
};

/// The most groups on a topic's page. The list of groups has the others.
const MAX_GROUPS: usize = 50;

pub(super) async fn list(request: &PageRequest) -> Result<PageResponse> {
    let mut overview = request.handle()?.overview().await?;
    let listing = Listing::new(request);
    overview.topics.retain(|TopicSummary { topic, .. }| {
        listing.matches(&topic.name, &topic.spec.application, &topic.spec.owner)
    });
    let orders: [Order<TopicSummary>; 4] = [
        ("backlog", t("Backlog"), |it| it.backlog),
        ("dead", t("Dead letters"), |it| it.dead),
        ("stored", t("Stored"), |it| it.stored),
        ("published", t("Published/s"), |it| it.recent.published.cast_signed()),
    ];
    let form = listing.form_with([sort_rows(request, &mut overview.topics, &orders)]);
    let row = |it: &TopicSummary| {
        let name = &it.topic.name;
        let spec = &it.topic.spec;
        [
            [topic_link(name)]
                .into_iter()
                .chain(manager_badge(it.topic.manager.as_ref()))
                .collect(),
            Cell::of(spec.application.as_ref()),
            Cell::of(spec.owner.as_ref()),
            Item::count(spec.partitions).cell(),
            Item::count(it.groups).cell(),
            groups::rate(&overview, it.recent.published),
            Item::count(it.stored).cell(),
            Item::count(it.backlog).cell(),
            count_link(
                it.dead,
                Tone::Bad,
                link("messages", [("topic", name.as_str()), ("status", "dead")]),
            ),
        ]
    };
    let headings = [
        t("Name"),
        t("Application"),
        t("Owner"),
        t("Partitions"),
        t("Groups"),
        t("Published/s"),
        t("Stored"),
        t("Backlog"),
        t("Dead"),
    ];
    let command = Example::new(request).map(|it| script(request, &[it.create_topic()]));
    let empty = EmptyState::new(t("There is no topic yet."), command.unwrap_or_default());
    let mut page = Page::new("topics", t("Topics")).with(form).with(listing.table(
        headings,
        &overview.topics,
        row,
        empty,
    ));
    page.actions = vec![Item::button(t("New topic"), "./edit-topic".into()).tone(Tone::Info)];
    Ok(page.into())
}

/// Returns the overview, and the index in it of the topic that the request names.
pub(super) async fn find(request: &PageRequest) -> Result<(Overview, usize)> {
    let name: Name = request.value("name")?;
    request.handle()?.topic(&name).await?;
    let overview = request.handle()?.overview().await?;
    let index = overview.topics.iter().position(|it| it.topic.name == name);
    let deleted =
        || Problem::new(Code::NotFound, format!("there is no topic {name}; create it first"));
    Ok((overview, index.ok_or_else(deleted)?))
}

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let (overview, index) = find(request).await?;
    let row @ TopicSummary { topic, .. } = &overview.topics[index];
    let name = &topic.name;
    let spec = &topic.spec;
    let search = |status| link("messages", [("topic", name.as_str()), ("status", status)]);
    let mut page = Page::new("topics", name).live();
    page.lead = spec.description.clone().unwrap_or_default();
    page.actions = vec![
        Item::button(t("Publish"), link("publish", [("topic", name)])).tone(Tone::Info),
        Item::button(t("Messages"), search("")),
        Item::button(t("Purge"), link("act", [("action", "delete"), ("topic", name)]))
            .tone(Tone::Bad),
    ];
    if !add_manager_notice(&mut page, topic.manager.as_ref()) {
        page.actions.insert(2, Item::button(t("Edit"), object_link("edit-topic", name)));
        page.actions
            .push(Item::button(t("Delete"), object_link("delete-topic", name)).tone(Tone::Bad));
    }
    let incidents = handle.all_alerts().await?;
    let open = incidents.iter().filter(|it| it.topic.as_ref() == Some(name));
    page.blocks.extend(open.map(|it| Block::Notice(Tone::Bad, alert_text(it))));
    page.add(Block::Stats(vec![
        Stat::new(t("Stored"), row.stored).link(search("")),
        Stat::text(t("Size"), format::bytes(row.partitions.iter().map(|it| it.bytes).sum())),
        Stat::new(t("Backlog"), row.backlog).link(search("ready")),
        Stat::new(t("Delayed"), row.delayed).link(search("delayed")),
        Stat::new(t("Dead letters"), row.dead).link(search("dead")).highlight(Tone::Bad),
    ]));
    charts::add_activity(&mut page, request, StatsScope::Topic(name), row.backlog).await?;

    page.add(group_table(request, &overview, row));
    let mut query = ProducerQuery::default();
    query.topic = Some(name.clone());
    page.add(producer_table(request, &handle.producers(&query).await?.producers));
    let partitions = row.partitions.iter().enumerate().map(|(number, partition)| {
        let PartitionSummary { first_offset: first, end_offset: end, bytes } = *partition;
        [
            Item::text(number),
            Item::count(first),
            Item::count(end),
            Item::count(end - first),
            Item::new(ItemKind::Number, format::bytes(bytes)),
        ]
        .map(Item::cell)
    });
    page.add(Table::new(
        t("Partitions"),
        [t("Partition"), t("First offset"), t("End offset"), t("Stored"), t("Size")],
        partitions,
    ));
    page.add(Block::Properties(
        t("Settings").into(),
        vec![
            property(t("Application"), spec.application.as_ref()),
            property(t("Owner"), spec.owner.as_ref()),
            property(t("Routing"), Some(variant_name(spec.routing))),
            property(t("Priority"), Some(spec.priority)),
            property(t("Keep consumed messages for"), Some(spec.retention())),
            property(t("Time to live"), spec.ttl),
            property(t("Deduplication window"), Some(spec.dedup_window)),
            property(t("Largest body"), Some(format::bytes(spec.max_message_bytes.into()))),
            property(t("Largest backlog"), spec.max_backlog_bytes.map(format::bytes)),
            property(t("Mirrors"), spec.mirror.as_ref().map(|it| &it.remote)),
            alerts_property(spec.alerts.as_ref()),
        ],
    ));
    Ok(page.with(manifest("Topic", name, spec)?).into())
}

/// The topic's groups that the person may see. The others are only counted.
fn group_table(request: &PageRequest, overview: &Overview, topic: &TopicSummary) -> Table {
    let name = &topic.topic.name;
    let own = overview.groups.iter().filter(|it| it.group.spec.subscription(name).is_some());
    let own = Vec::from_iter(own);
    let rows = own.iter().take(MAX_GROUPS).map(|it| groups::row(overview, it));
    let mut table = Table::new(t("Groups"), groups::headings(), rows);
    table.actions = vec![Item::button(t("New group"), link("edit-group", [("topic", name)]))];
    if own.len() > MAX_GROUPS {
        table.footer = vec![
            Item::text(t_args("{0} of {1} groups", [&MAX_GROUPS, &format::count(own.len())])),
            Item::button(t("Show all"), link("groups", [("topic", name)])),
        ];
    }
    let others = topic.groups - own.len() as i64;
    if others > 0 {
        table.note = t_args(
            "This topic is consumed by {0} group{0s} of other applications, which you cannot open. The figures above include them.",
            [&format::count(others)],
        );
        return table.when_empty(t("None of your own groups subscribes to it."), "");
    }
    // A group of this name may exist for another topic, and the command would replace it.
    let is_free = |it: &Example| overview.groups.iter().all(|other| *other.group.name != *it.group);
    let command =
        Example::new(request).filter(is_free).map(|it| script(request, &[it.create_group(name)]));
    table.when_empty(
        t("No group consumes this topic, so it keeps every message."),
        command.unwrap_or_default(),
    )
}
