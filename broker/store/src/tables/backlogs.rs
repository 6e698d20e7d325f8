//! The history of backlogs, by minute. A backlog that does not change needs no row.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rowmq_engine::Millis;

use super::counters::Counter;
use crate::{
    Catalog, PartitionSet, Period, Result, Session, TopicOrGroupId,
    sql::{FromInt, Row, Sql, Table, values},
};

pub(super) const BACKLOGS: Table =
    Table { name: "rowmq_backlogs", key: "owner_id, starts_at", rest: "opening, closing" };
/// The `starts_at` of the row that holds an owner's latest backlog.
const LATEST: Millis = Millis(0);
const GROWTH: &str = "CAST(SUM(closing - opening) AS {integer})";

/// The backlog of some topics or groups together, and how it has changed.
#[derive(Clone, Debug)]
pub struct BacklogHistory {
    pub latest: i64,
    /// By how much the backlog grew in each minute in which it changed.
    pub growth: HashMap<Millis, i64>,
}

#[derive(Default)]
struct BacklogChange {
    stored: i64,
    current: i64,
}

/// Some topics and groups, and all the partitions that their backlogs lie in.
struct Owners {
    topics: BTreeSet<TopicOrGroupId>,
    groups: BTreeSet<TopicOrGroupId>,
    partitions: PartitionSet,
}

impl Owners {
    /// The owners whose backlogs can change with `changed`. `None` stands for all owners, including
    /// those that are deleted or unreadable.
    fn affected_by(changed: &PartitionSet, catalog: &Catalog) -> Option<Self> {
        if changed.is_all() || !catalog.unreadable.is_empty() {
            return None;
        }
        let changed = changed.others.iter().filter_map(|id| catalog.topic_of(*id));
        let mut topics: BTreeMap<_, _> = changed.map(|topic| (topic.id, topic)).collect();
        let groups = topics.values().flat_map(|topic| catalog.subscribers(&topic.name));
        let groups: BTreeMap<_, _> = groups.map(|group| (group.id, group)).collect();
        let subscriptions = groups.values().flat_map(|group| &group.spec.subscriptions);
        topics.extend(
            subscriptions.filter_map(|it| catalog.topics.get(&it.topic)).map(|it| (it.id, it)),
        );
        let partitions = PartitionSet::of(topics.values().flat_map(|it| it.partitions()).collect());
        Some(Self {
            topics: topics.into_keys().map(Into::into).collect(),
            groups: groups.into_keys().map(Into::into).collect(),
            partitions,
        })
    }

    fn contains(&self, owner: &TopicOrGroupId) -> bool {
        self.topics.contains(owner) || self.groups.contains(owner)
    }
}

fn read_pair<Key: FromInt>(row: &mut Row) -> Result<(Key, i64)> {
    Ok((row.int()?, row.int()?))
}

impl Session {
    /// `partitions` is either all partitions, or a list of those that may have changed.
    pub async fn has_changed_backlogs(
        &mut self,
        partitions: &PartitionSet,
        catalog: &Catalog,
    ) -> Result<bool> {
        Ok(!self.list_changed_backlogs(partitions, catalog).await?.is_empty())
    }

    /// The topics and groups whose current backlog differs from the stored backlog.
    async fn list_changed_backlogs(
        &mut self,
        partitions: &PartitionSet,
        catalog: &Catalog,
    ) -> Result<BTreeMap<TopicOrGroupId, BacklogChange>> {
        let owners = Owners::affected_by(partitions, catalog);
        let mut all = BTreeMap::<TopicOrGroupId, BacklogChange>::new();
        let stored = "SELECT owner_id, closing FROM rowmq_backlogs WHERE starts_at = ?";
        let stored = match &owners {
            None => Sql::new(stored, values![LATEST]),
            Some(it) => Sql::new(format!("{stored} AND owner_id IN (?...)"), values![LATEST])
                .with_list(
                    it.topics.iter().chain(&it.groups).chain([&TopicOrGroupId::ALL]).copied(),
                ),
        };
        for (owner, backlog) in self.query(stored, read_pair).await? {
            all.entry(owner).or_default().stored = backlog;
        }
        // A broadcast's anchor lies beyond the head, and has no backlog.
        let of_partition = |column| {
            format!("(SELECT p.{column} FROM rowmq_partitions p WHERE p.id = c.partition_id)")
        };
        let (topic, head) = (of_partition("topic_id"), of_partition("head"));
        let current = format!(
            "SELECT c.group_id, {topic}, {head} - c.next_offset + c.aside + c.in_flight - c.dismissed \
             FROM {} WHERE (c.next_offset < {head} OR c.aside + c.in_flight > 0) \
             AND c.partition_id {{in set}}",
            self.cursors_by_partition()
        );
        let read = |row: &mut Row| Ok((row.int()?, row.int()?, row.int::<i64>()?));
        let partitions = owners.as_ref().map_or(PartitionSet::ALL, |it| it.partitions.clone());
        for (group, topic, backlog) in
            self.query_partitions(&partitions, &current, vec![], read).await?
        {
            for owner in [group, topic, TopicOrGroupId::ALL] {
                all.entry(owner).or_default().current += backlog;
            }
        }
        if let Some(owners) = owners {
            // Only these owners' sums are whole. The total moves by as much as their topics have.
            let stored = all.get(&TopicOrGroupId::ALL).map_or(0, |total| total.stored);
            all.retain(|owner, _| owners.contains(owner));
            let topics = all.iter().filter(|(owner, _)| owners.topics.contains(owner));
            let growth: i64 = topics.map(|(_, it)| it.current - it.stored).sum();
            all.insert(TopicOrGroupId::ALL, BacklogChange { stored, current: stored + growth });
        }
        all.retain(|_, change| change.stored != change.current);
        Ok(all)
    }

    /// Records the backlogs that have changed with `partitions`, under the current minute.
    pub async fn update_backlogs(
        &mut self,
        partitions: &PartitionSet,
        catalog: &Catalog,
    ) -> Result<()> {
        // Lock before reading, so that two brokers do not record the same change.
        self.lock_counter(Counter::StatsLock).await?;
        let minute = Period::MINUTE.start_of(self.read_clock().await?.now);
        let mut rows = Vec::new();
        for (owner, BacklogChange { stored, current }) in
            self.list_changed_backlogs(partitions, catalog).await?
        {
            rows.push(values![owner, minute, stored, current]);
            rows.push(values![owner, LATEST, 0, current]);
        }
        self.upsert_columns(&BACKLOGS, "closing", rows).await?;
        let emptied = BACKLOGS.delete("starts_at = ? AND closing = 0", values![LATEST]);
        self.execute(emptied).await.map(drop)
    }

    /// The backlog of `owners` together, with its growth in each minute since `from`.
    pub async fn get_backlog_history(
        &mut self,
        owners: Vec<TopicOrGroupId>,
        from: Millis,
    ) -> Result<BacklogHistory> {
        let mut growth = HashMap::new();
        for (condition, time) in [("=", LATEST), (">=", from)] {
            let sql = format!(
                "SELECT starts_at, {GROWTH} FROM rowmq_backlogs \
                 WHERE starts_at {condition} ? AND owner_id IN (?...) GROUP BY starts_at"
            );
            let sql = Sql::new(sql, values![time]).with_list(owners.clone());
            for (minute, grown) in self.query(sql, read_pair).await? {
                *growth.entry(minute).or_default() += grown;
            }
        }
        Ok(BacklogHistory { latest: growth.remove(&LATEST).unwrap_or_default(), growth })
    }

    /// By how much each owner's backlog has grown since `from`.
    pub async fn list_backlog_growth(
        &mut self,
        from: Millis,
    ) -> Result<HashMap<TopicOrGroupId, i64>> {
        // Add up here. With `GROUP BY`, the planner might read the whole table in the order of its
        // key.
        let sql = "SELECT owner_id, closing - opening FROM rowmq_backlogs WHERE starts_at >= ?";
        let mut growth = HashMap::new();
        for (owner, grown) in self.query(Sql::new(sql, values![from]), read_pair).await? {
            *growth.entry(owner).or_default() += grown;
        }
        Ok(growth)
    }
}
