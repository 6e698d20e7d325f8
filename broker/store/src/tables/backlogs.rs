//! The history of backlogs, by minute. A backlog that does not change needs no row.

use std::collections::{BTreeMap, HashMap};

use rowmq_engine::Millis;

use super::counters::Counter;
use crate::{
    Period, Result, Session, TopicOrGroupId,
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

fn read_pair<Key: FromInt>(row: &mut Row) -> Result<(Key, i64)> {
    Ok((row.int()?, row.int()?))
}

impl Session {
    pub async fn has_changed_backlogs(&mut self) -> Result<bool> {
        Ok(!self.list_changed_backlogs().await?.is_empty())
    }

    /// The topics and groups whose current backlog differs from the stored backlog.
    async fn list_changed_backlogs(&mut self) -> Result<BTreeMap<TopicOrGroupId, BacklogChange>> {
        let mut all = BTreeMap::<TopicOrGroupId, BacklogChange>::new();
        let stored = "SELECT owner_id, closing FROM rowmq_backlogs WHERE starts_at = ?";
        for (owner, backlog) in self.query(Sql::new(stored, values![LATEST]), read_pair).await? {
            all.entry(owner).or_default().stored = backlog;
        }
        // A broadcast's anchor lies beyond the head, and has no backlog.
        let current = "SELECT c.group_id, p.topic_id, \
                           p.head - c.next_offset + c.aside + c.in_flight - c.dismissed \
                       FROM rowmq_cursors c JOIN rowmq_partitions p ON p.id = c.partition_id \
                       WHERE c.next_offset < p.head OR c.aside + c.in_flight > 0";
        let read = |row: &mut Row| Ok((row.int()?, row.int()?, row.int::<i64>()?));
        for (group, topic, backlog) in self.query(Sql::new(current, vec![]), read).await? {
            for owner in [group, topic, TopicOrGroupId::ALL] {
                all.entry(owner).or_default().current += backlog;
            }
        }
        all.retain(|_, change| change.stored != change.current);
        Ok(all)
    }

    /// Records the backlogs that have changed, under the current minute.
    pub async fn update_backlogs(&mut self) -> Result<()> {
        // Lock before reading, so that two brokers do not record the same change.
        self.lock_counter(Counter::StatsLock).await?;
        let minute = Period::MINUTE.start_of(self.read_clock().await?.now);
        let mut rows = Vec::new();
        for (owner, BacklogChange { stored, current }) in self.list_changed_backlogs().await? {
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
