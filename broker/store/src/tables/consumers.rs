//! The registered consumers of each group, each with its last heartbeat.

use std::collections::BTreeSet;

use rowmq_api::{Name, Registration, Span};
use rowmq_engine::Millis;
use serde::{Deserialize, Serialize};

use super::consumer_expiry::{is_live, is_live_now};
use crate::{
    GroupId, Pending, Result, Session,
    encoding::{from_json, rewrite_json},
    sql::{LIST_VALUES, Row, Sql, Table, Value, padded, placeholders, values},
};

pub(super) const CONSUMERS: Table =
    Table { name: "rowmq_consumers", key: "group_id, name", rest: "seen_at, ttl, registration" };

#[derive(Clone, Debug)]
pub struct ConsumerRow {
    pub name: Name,
    pub seen_at: Millis,
    pub registration: Registration,
    /// Whether the consumer works through a list of messages in order, and reports by message id
    /// without receipts.
    pub sequential: bool,
}

/// The JSON in a consumer's row.
#[derive(Serialize, Deserialize)]
struct Definition {
    #[serde(flatten)]
    registration: Registration,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    sequential: bool,
}

impl ConsumerRow {
    pub fn new(name: Name, seen_at: Millis, registration: Registration) -> Self {
        Self { name, seen_at, registration, sequential: false }
    }

    /// The row that a sequential consumer leaves behind when it stops. It is never live, however
    /// often it is renewed.
    pub fn retired(name: Name, now: Millis) -> Self {
        let mut registration = Registration::default();
        registration.ttl = Span::ZERO;
        Self { name, seen_at: now, registration, sequential: true }
    }

    pub fn is_retired(&self) -> bool {
        self.registration.ttl == Span::ZERO
    }

    /// Gives only the name if the registration is unreadable. Such a consumer counts as absent, so
    /// that it does not stop the others.
    fn read(row: &mut Row) -> Result<Result<Self, Name>> {
        let (name, seen_at) = (row.name()?, row.int()?);
        Ok(match from_json("consumer", row.slice()?) {
            Ok(Definition { registration, sequential }) => {
                Ok(Self { name, seen_at, registration, sequential })
            }
            Err(_) => Err(name),
        })
    }

    pub fn wants(&self, topic: &Name) -> bool {
        self.registration.topics.is_empty() || self.registration.topics.contains(topic)
    }

    fn row(&self, group: GroupId, stored: Option<&[u8]>) -> Result<Vec<Value>> {
        let Self { name, seen_at, registration, sequential } = self;
        let definition = Definition { registration: registration.clone(), sequential: *sequential };
        let json = rewrite_json("consumer", stored, &definition)?;
        Ok(values![group, name, *seen_at, registration.ttl, json])
    }
}

/// The part of a registration that says whether it is live.
#[derive(Clone, Copy, Debug)]
pub struct ConsumerLiveness {
    pub seen_at: Millis,
    pub ttl: Span,
}

impl Session {
    pub async fn upsert_consumer(&mut self, group: GroupId, consumer: &ConsumerRow) -> Result<()> {
        let sql = "SELECT registration FROM rowmq_consumers WHERE group_id = ? AND name = ?";
        let stored =
            self.query_first(Sql::new(sql, values![group, &consumer.name]), Row::bytes).await?;
        self.upsert(&CONSUMERS, vec![consumer.row(group, stored.as_deref())?]).await
    }

    /// Records a heartbeat for each consumer in its group. A stored registration is kept, and only
    /// an unknown consumer gets the registration in its row.
    pub async fn renew_consumers(&mut self, consumers: &[(GroupId, ConsumerRow)]) -> Result<()> {
        let rows =
            consumers.iter().map(|(group, it)| it.row(*group, None)).collect::<Result<_>>()?;
        self.upsert_columns(&CONSUMERS, "seen_at", rows).await
    }

    pub async fn delete_consumer(&mut self, group: GroupId, name: &Name) -> Result<()> {
        self.delete(CONSUMERS.delete("group_id = ? AND name = ?", values![group, name])).await
    }

    pub async fn list_consumer_liveness(
        &mut self,
        group: GroupId,
        names: &[Name],
    ) -> Result<Vec<(Name, ConsumerLiveness)>> {
        let sql =
            "SELECT name, seen_at, ttl FROM rowmq_consumers WHERE group_id = ? AND name IN (?...)";
        let read = |row: &mut Row| {
            Ok((row.name()?, ConsumerLiveness { seen_at: row.int()?, ttl: row.int()? }))
        };
        self.query(Sql::new(sql, values![group]).with_list(names), read).await
    }

    /// Queues reads of the liveness of consumers, which must be sorted. The result may have further
    /// consumers of these groups.
    pub fn queue_consumer_liveness(
        &mut self,
        consumers: &[(GroupId, Name)],
    ) -> Vec<Pending<((GroupId, Name), ConsumerLiveness)>> {
        /// A statement looks up each of its names in each of its groups.
        const GROUPS_PER_STATEMENT: usize = 16;
        let read = |row: &mut Row| {
            let key = (row.int()?, row.name()?);
            Ok((key, ConsumerLiveness { seen_at: row.int()?, ttl: row.int()? }))
        };
        let by_group: Vec<_> = consumers.chunk_by(|one, next| one.0 == next.0).collect();
        let queue = |groups: &[&[(GroupId, Name)]]| {
            let ids = padded(groups.iter().map(|consumers| consumers[0].0));
            let names = BTreeSet::from_iter(groups.iter().copied().flatten().map(|it| &it.1));
            let sql = format!(
                "SELECT group_id, name, seen_at, ttl FROM rowmq_consumers {{by key}} \
                 WHERE group_id IN ({}) AND name IN (?...)",
                placeholders(ids.len())
            );
            self.queue(Sql::new(sql, ids).with_list(names), read)
        };
        by_group.chunks(GROUPS_PER_STATEMENT).map(queue).collect()
    }

    /// Guards that each of `names` is registered in `group` with this `ttl`.
    pub fn expect_consumers(&mut self, group: GroupId, ttl: Span, names: &[&Name]) {
        for names in names.chunks(LIST_VALUES) {
            let clauses =
                "rowmq_consumers {by key} WHERE group_id = ? AND ttl = ? AND name IN (?...)";
            let guard = self.count_guard(names.len(), clauses, values![group, ttl]);
            self.expect(guard.with_list(names.iter().copied()));
        }
    }

    /// Queues a read of the first `limit` live consumers. An unreadable one gives `None`.
    pub fn queue_consumers(&mut self, group: GroupId, limit: u32) -> Pending<Option<ConsumerRow>> {
        let (is_live, values) = is_live_now();
        let sql = format!(
            "SELECT name, seen_at, registration FROM rowmq_consumers \
             WHERE group_id = ? AND {is_live} ORDER BY name LIMIT {limit}"
        );
        let read = |row: &mut Row| Ok(ConsumerRow::read(row)?.ok());
        self.queue(Sql::new(sql, [values![group], values].concat()), read)
    }

    /// Up to `limit` live consumers whose names come after `after`.
    pub async fn list_consumers(
        &mut self,
        group: GroupId,
        after: &str,
        limit: u32,
        now: Millis,
    ) -> Result<Vec<ConsumerRow>> {
        let (is_live, times) = is_live(now);
        let sql = format!(
            "SELECT name, seen_at, registration FROM rowmq_consumers \
             WHERE group_id = ? AND name > ? AND {is_live} ORDER BY name LIMIT ?"
        );
        let (mut consumers, mut after) = (Vec::new(), after.to_owned());
        loop {
            let wanted = limit as usize - consumers.len();
            let values =
                [values![group, after.as_str()], times.clone(), values![wanted as i64]].concat();
            let rows = self.query(Sql::new(sql.clone(), values), ConsumerRow::read).await?;
            let is_last = rows.len() < wanted;
            if let Some(Ok(ConsumerRow { name, .. }) | Err(name)) = rows.last() {
                after = name.to_string();
            }
            consumers.extend(rows.into_iter().flatten());
            if is_last || consumers.len() == limit as usize {
                return Ok(consumers);
            }
        }
    }

    /// The sequential consumers among `names`, including those that have recently expired or
    /// retired.
    pub async fn list_sequential_consumers(
        &mut self,
        group: GroupId,
        names: &[Name],
    ) -> Result<Vec<ConsumerRow>> {
        let sql = "SELECT name, seen_at, registration FROM rowmq_consumers \
                   WHERE group_id = ? AND name IN (?...)";
        let rows =
            self.query(Sql::new(sql, values![group]).with_list(names), ConsumerRow::read).await?;
        Ok(rows.into_iter().flatten().filter(|row| row.sequential).collect())
    }

    /// The groups among `groups` that have a sequential consumer of this name, or recently had one.
    pub async fn list_groups_of_sequential_consumer(
        &mut self,
        name: &Name,
        groups: Vec<GroupId>,
    ) -> Result<Vec<GroupId>> {
        let sql = "SELECT group_id, name, seen_at, registration FROM rowmq_consumers \
                   WHERE name = ? AND group_id IN (?...)";
        let read = |row: &mut Row| Ok((row.int()?, ConsumerRow::read(row)?));
        let rows = self.query(Sql::new(sql, values![name]).with_list(groups), read).await?;
        let sequential =
            rows.into_iter().filter(|(_, row)| row.as_ref().is_ok_and(|it| it.sequential));
        Ok(sequential.map(|(group, _)| group).collect())
    }

    /// The number of live consumers in each group that has any.
    pub async fn count_consumers_by_group(&mut self, now: Millis) -> Result<Vec<(GroupId, i64)>> {
        let (is_live, times) = is_live(now);
        let sql = format!(
            "SELECT group_id, COUNT(*) FROM rowmq_consumers WHERE {is_live} GROUP BY group_id"
        );
        self.query(Sql::new(sql, times), |row| Ok((row.int()?, row.int()?))).await
    }
}
