//! Brokers, consumers, producers and settings.

use rowmq_api::{BrokerInfo, Code, Named, PageQuery, ProducerQuery};
use rowmq_service::GroupSummary;

use super::{common::*, group};

/// How many groups' consumers one page lists. Each group takes a few database statements.
const GROUPS_PER_PAGE: usize = 20;

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let handle = request.handle()?;
    let headings =
        [t("Id"), t("Address"), t("Version"), t("Started"), t("Last seen"), t("Cores in use"), ""];
    let brokers =
        Table::new(t("Brokers"), headings, handle.brokers().await?.brokers.iter().map(broker_row));

    let mut groups = handle.overview().await?.groups;
    groups.retain(|it| it.consumers > 0);
    let (shown, pages) = paginate(request, &groups, GROUPS_PER_PAGE);
    let (mut rows, mut footer) = (Vec::new(), Vec::new());
    for GroupSummary { group: Named { name, .. }, consumers: total, .. } in shown {
        let found = match handle.consumers(name, &PageQuery::default()).await {
            // The group has just been deleted.
            Err(problem) if problem.code == Code::NotFound => continue,
            found => found?,
        };
        rows.extend(found.consumers.iter().map(|consumer| group::consumer_row(name, consumer)));
        footer.extend(found.next.map(|after| {
            let text = t_args(
                "{0} of {1} consumers of {2}: show the others",
                [&found.consumers.len(), &format::count(*total), name],
            );
            Item::text(text).link(link("group", [("name", name.as_str()), ("after", &after)]))
        }));
    }
    footer.extend(pages);
    // Only an admin may consume as a group that does not exist yet.
    let command = request.is_admin().then(|| cli(request, "consume billing --topic orders"));
    let consumers =
        Table { footer, ..Table::new(t("Consumers"), group::consumer_headings(), rows) }
            .when_empty(t("No consumer is registered."), command.unwrap_or_default());
    let producers =
        producer_table(request, &handle.producers(&ProducerQuery::default()).await?.producers);

    let mut page =
        Page::new("cluster", t("Cluster")).live().with(brokers).with(consumers).with(producers);
    if request.is_admin() {
        let settings = handle.settings().await?.settings;
        let properties = settings.iter().map(|(flag, value)| {
            property(&format!("--{flag}"), Some(value).filter(|it| !it.is_empty()))
        });
        page.add(Block::Properties(
            t("Settings of the broker that answers").into(),
            properties.collect(),
        ));
    }
    Ok(page.into())
}

fn broker_row(it: &BrokerInfo) -> [Cell; 7] {
    let cores = it.load.map(|load| {
        Item::new(ItemKind::Number, format::approximate(f64::from(load.cpu_millis) / 1000.0))
    });
    let waiting = it
        .load
        .filter(|load| load.database_bound)
        .map(|_| Item::badge(Tone::Warning, t("Waits for the database")));
    [
        Item::code(&it.id).cell(),
        Cell::of(it.url.as_ref()),
        Item::text(&it.version).cell(),
        Item::ago(it.started_at).cell(),
        Item::ago(it.last_seen_at).cell(),
        Cell::from_iter(cores),
        Cell::from_iter(waiting),
    ]
}
