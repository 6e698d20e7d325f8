//! Brokers, consumers, producers and settings.

use rowmq_api::{BrokerInfo, PageQuery, ProducerQuery};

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
    let (shown, footer) = paginate(request, &groups, GROUPS_PER_PAGE);
    let mut rows = Vec::new();
    for it in shown {
        let consumers = handle.consumers(&it.group.name, &PageQuery::default()).await?.consumers;
        rows.extend(consumers.iter().map(|consumer| group::consumer_row(&it.group.name, consumer)));
    }
    let consumers =
        Table { footer, ..Table::new(t("Consumers"), group::consumer_headings(), rows) }
            .when_empty(
                t("No consumer is registered."),
                cli(request, "consume billing --topic orders"),
            );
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
