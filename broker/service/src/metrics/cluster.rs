//! Reads the stats of all topics and groups for one scrape, with a few statements per hundred
//! names.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use rowmq_alerts::database::MAX_COUNTED_REJECTIONS;
use rowmq_api::{Name, Span};
use rowmq_commit::Storage;
use rowmq_engine::{Millis, Offset, Totals};
use rowmq_store::{CursorId, CursorSnapshot, Group, Result, Session, Topic};

use super::{
    MAX_NAMES,
    history::{Counters, History},
};

pub(super) struct ClusterStats {
    pub topics: Vec<(Name, TopicStats)>,
    pub groups: Vec<(Name, GroupStats)>,
    /// The number of topics and groups that were left out because of [`MAX_NAMES`].
    pub omitted: usize,
    pub oldest_transaction: Option<Duration>,
    pub rejected_rows: i64,
}

#[derive(Default)]
pub(super) struct TopicStats {
    pub published: i64,
    pub delayed: i64,
}

#[derive(Default)]
pub(super) struct GroupStats {
    pub counters: Counters,
    pub backlog: i64,
    pub in_flight: i64,
    pub dead: i64,
    pub oldest_ready: Span,
    pub paused: bool,
}

impl ClusterStats {
    pub async fn read(storage: &Storage, history: &mut History) -> Result<Self> {
        let (mut session, snapshot) = storage.read().await?;
        let catalog = &snapshot.catalog;
        let topics = oldest(catalog.topics.values(), |topic| topic.id);
        let groups = oldest(catalog.groups.values(), |group| group.id);
        Ok(Self {
            omitted: catalog.topics.len() + catalog.groups.len() - topics.len() - groups.len(),
            topics: topic_stats(&mut session, &topics).await?,
            groups: group_stats(&mut session, &groups, history, snapshot.now).await?,
            oldest_transaction: session.get_oldest_sql_transaction_age().await?,
            rejected_rows: session.count_rejected_outbox_rows(MAX_COUNTED_REJECTIONS).await?,
        })
    }
}

/// Returns the [`MAX_NAMES`] objects with the lowest ids. Ids ascend, so many new topics or groups
/// cannot take the series away from existing ones.
fn oldest<'a, T, Id: Ord>(all: impl Iterator<Item = &'a Arc<T>>, id: fn(&T) -> Id) -> Vec<&'a T> {
    let mut all: Vec<&T> = all.map(Arc::as_ref).collect();
    all.sort_unstable_by_key(|object| id(object));
    all.truncate(MAX_NAMES);
    all
}

async fn topic_stats(session: &mut Session, topics: &[&Topic]) -> Result<Vec<(Name, TopicStats)>> {
    let ids: Vec<_> = topics.iter().flat_map(|topic| topic.partitions()).collect();
    let partitions: HashMap<_, _> =
        session.list_partition_counts(ids).await?.into_iter().map(|it| (it.id, it)).collect();
    let count = |topic: &&Topic| {
        let mut stats = TopicStats::default();
        for counts in topic.partitions().filter_map(|id| partitions.get(&id)) {
            stats.published += counts.head.0;
            stats.delayed += counts.delayed_count;
        }
        (topic.name.clone(), stats)
    };
    Ok(topics.iter().map(count).collect())
}

async fn group_stats(
    session: &mut Session,
    groups: &[&Group],
    history: &mut History,
    now: Millis,
) -> Result<Vec<(Name, GroupStats)>> {
    let ids: Vec<_> = groups.iter().flat_map(|group| group.cursors()).collect();
    let cursors = session.list_cursor_snapshots(ids.clone()).await?;
    let deliveries: HashMap<_, _> = session.list_delivery_counts(ids).await?.into_iter().collect();
    let ages = ages(session, &cursors, now).await?;
    let cursors: HashMap<_, _> = cursors.into_iter().map(|it| (it.cursor, it)).collect();

    let mut earlier = std::mem::take(history);
    let count = |group: &&Group| {
        let mut stats = GroupStats { paused: group.is_paused(), ..GroupStats::default() };
        let mut by_cursor = HashMap::new();
        for id in group.cursors() {
            // The cursor may have been deleted during the scrape.
            let Some((cursor, delivered)) = cursors.get(&id).zip(deliveries.get(&id)) else {
                continue;
            };
            let Totals { acked, failed, dead_lettered, expired } = cursor.progress.totals;
            by_cursor.insert(
                id,
                Counters { delivered: *delivered, acked, failed, dead_lettered, expired },
            );
            stats.backlog += cursor.progress.backlog(cursor.head);
            stats.in_flight += cursor.progress.in_flight;
            stats.dead += cursor.progress.dead;
            stats.oldest_ready = stats.oldest_ready.max(ages.get(&id).copied().unwrap_or_default());
        }
        let mut group_history = earlier.remove(&group.id).unwrap_or_default();
        stats.counters = group_history.advance(by_cursor);
        history.insert(group.id, group_history);
        (group.name.clone(), stats)
    };
    Ok(groups.iter().map(count).collect())
}

/// Returns the age of the oldest ready message, for each cursor that has a ready message.
async fn ages(
    session: &mut Session,
    cursors: &[CursorSnapshot],
    now: Millis,
) -> Result<HashMap<CursorId, Span>> {
    let with_lanes: Vec<_> =
        cursors.iter().filter(|it| it.progress.in_lanes > 0).map(|it| it.cursor).collect();
    let floors = session.list_ready_lane_floors(&with_lanes, now).await?;
    let floors: HashMap<_, _> = with_lanes.into_iter().zip(floors).collect();
    let first_ready =
        |&CursorSnapshot { cursor, partition, head, progress, .. }: &CursorSnapshot| {
            let offset = progress.next.min(floors.get(&cursor).copied().unwrap_or(Offset::NEVER));
            let waiting = offset < head && progress.backlog(head) > progress.in_flight;
            waiting.then_some((cursor, (partition, offset)))
        };
    let firsts: Vec<_> = cursors.iter().filter_map(first_ready).collect();
    let positions =
        Vec::from_iter(BTreeSet::from_iter(firsts.iter().map(|(_, position)| *position)));
    let times = session.list_append_times(&positions).await?;
    let times: HashMap<_, _> = positions.into_iter().zip(times).collect();
    let age = |(cursor, position)| Some((cursor, now.since(*times.get(&position)?)));
    Ok(firsts.into_iter().filter_map(age).collect())
}
