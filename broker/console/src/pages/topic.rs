//! The list of topics, and one topic.

use rowmq_api::{Code, Name, PageQuery, Problem, ProducerQuery};
use rowmq_service::{Overview, PartitionSummary, StatsScope, TopicSummary};

use super::{charts, common::*, group, overview::alert_text};

pub(super) async fn list(request: &PageRequest) -> Result<PageResponse> {
    let mut overview = request.handle()?.overview().await?;
    let listing = Listing::new(request);
    overview.topics.retain(|TopicSummary { topic, .. }| {
        listing.matches(&topic.name, &topic.spec.application, &topic.spec.owner)
    });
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
            group::rate(&overview, it.recent.published),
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
    let empty =
        EmptyState::new(t("There is no topic yet."), curl(request, "PUT", "topics/orders", "{}"));
    let mut page = Page::new("topics", t("Topics")).with(listing.form()).with(listing.table(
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
    let incidents = handle.alerts(&PageQuery::default()).await?.alerts;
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

    let groups = overview.groups.iter().filter(|it| it.group.spec.subscription(name).is_some());
    let subscribe = format!(r#"{{"subscriptions": [{{"topic": "{name}"}}]}}"#);
    let mut groups = Table::new(
        t("Groups"),
        group::headings(),
        groups.take(200).map(|it| group::row(&overview, it)),
    )
    .when_empty(
        t("No group consumes this topic, so it keeps every message."),
        curl(request, "PUT", "groups/workers", &subscribe),
    );
    groups.actions = vec![Item::button(t("New group"), link("edit-group", [("topic", name)]))];
    page.add(groups);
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
