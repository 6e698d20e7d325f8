//! The consumers and brokers that have been heard from.

use jiff::Timestamp;
use rowmq_api::{BrokerInfo, Name, Registration, Span};
use rowmq_engine::Millis;
use serde::{Deserialize, Serialize};

use super::listening::is_live;
use crate::{
    Result, Session,
    encoding::{from_json, rewrite_json, to_json},
    sql::{Dialect, Row, Sql, Table, Value, values},
};

pub(super) const CONSUMERS: Table =
    Table { name: "rowmq_consumers", key: "group_id, name", rest: "seen_at, ttl, registration" };
pub(super) const BROKERS: Table = Table { name: "rowmq_brokers", key: "id", rest: "seen_at, info" };

#[derive(Clone, Debug)]
pub struct ConsumerRow {
    pub name: Name,
    pub seen_at: Millis,
    pub registration: Registration,
    /// See [`rowmq_engine::Turn`].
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

    /// What a sequential consumer leaves behind. It is never live, however often it is renewed.
    pub fn retired(name: Name, now: Millis) -> Self {
        let mut registration = Registration::default();
        registration.ttl = Span::ZERO;
        Self { name, seen_at: now, registration, sequential: true }
    }

    pub fn is_retired(&self) -> bool {
        self.registration.ttl == Span::ZERO
    }

    /// Gives only the name if the registration is unreadable. Such a consumer counts as absent, and
    /// the others go on.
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

    fn row(&self, group: i64, stored: Option<&[u8]>) -> Result<Vec<Value>> {
        let Self { name, seen_at, registration, sequential } = self;
        let definition = Definition { registration: registration.clone(), sequential: *sequential };
        let json = rewrite_json("consumer", stored, &definition)?;
        Ok(values![group, name, *seen_at, registration.ttl.millis(), json])
    }
}

/// The part of a registration that says whether it is live.
#[derive(Clone, Copy, Debug)]
pub struct Presence {
    pub seen_at: Millis,
    pub ttl: Millis,
}

impl Session {
    pub async fn register(&mut self, group: i64, consumer: &ConsumerRow) -> Result<()> {
        let sql = "SELECT registration FROM rowmq_consumers WHERE group_id = ? AND name = ?";
        let stored = self.first(Sql::new(sql, values![group, &consumer.name]), Row::bytes).await?;
        self.upsert(&CONSUMERS, vec![consumer.row(group, stored.as_deref())?]).await
    }

    /// Notes that consumers were heard from. Only one that is unknown gets the given registration.
    /// Each comes after the id of its group.
    pub async fn renew(&mut self, consumers: &[(i64, ConsumerRow)]) -> Result<()> {
        let rows =
            consumers.iter().map(|(group, it)| it.row(*group, None)).collect::<Result<_>>()?;
        self.upsert_columns(&CONSUMERS, "seen_at", rows).await
    }

    pub async fn deregister(&mut self, group: i64, name: &Name) -> Result<()> {
        self.change(CONSUMERS.delete("group_id = ? AND name = ?", values![group, name]))
            .await
            .map(drop)
    }

    pub async fn presence(&mut self, group: i64, names: &[Name]) -> Result<Vec<(Name, Presence)>> {
        let sql =
            "SELECT name, seen_at, ttl FROM rowmq_consumers WHERE group_id = ? AND name IN (?...)";
        let read =
            |row: &mut Row| Ok((row.name()?, Presence { seen_at: row.int()?, ttl: row.int()? }));
        self.query(Sql::new(sql, values![group]).list(names), read).await
    }

    /// The same for all consumers of `groups`, by group and name.
    pub async fn presence_in(&mut self, groups: Vec<i64>) -> Result<Vec<((i64, Name), Presence)>> {
        let sql =
            "SELECT group_id, name, seen_at, ttl FROM rowmq_consumers WHERE group_id IN (?...)";
        let read = |row: &mut Row| {
            Ok(((row.int()?, row.name()?), Presence { seen_at: row.int()?, ttl: row.int()? }))
        };
        self.query(Sql::new(sql, vec![]).list(groups), read).await
    }

    /// Up to `limit` live consumers whose names come after `after`.
    pub async fn consumers(
        &mut self,
        group: i64,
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

    /// The sequential consumers among `names`, also those that have expired or retired lately.
    pub async fn sequential_consumers(
        &mut self,
        group: i64,
        names: &[Name],
    ) -> Result<Vec<ConsumerRow>> {
        let sql = "SELECT name, seen_at, registration FROM rowmq_consumers \
                   WHERE group_id = ? AND name IN (?...)";
        let rows = self.query(Sql::new(sql, values![group]).list(names), ConsumerRow::read).await?;
        Ok(rows.into_iter().flatten().filter(|row| row.sequential).collect())
    }

    /// Those of `groups` that have a sequential consumer of this name, or had one lately.
    pub async fn groups_of_sequential(
        &mut self,
        name: &Name,
        groups: Vec<i64>,
    ) -> Result<Vec<i64>> {
        let sql = "SELECT group_id, name, seen_at, registration FROM rowmq_consumers \
                   WHERE name = ? AND group_id IN (?...)";
        let read = |row: &mut Row| Ok((row.int()?, ConsumerRow::read(row)?));
        let rows = self.query(Sql::new(sql, values![name]).list(groups), read).await?;
        let sequential =
            rows.into_iter().filter(|(_, row)| row.as_ref().is_ok_and(|it| it.sequential));
        Ok(sequential.map(|(group, _)| group).collect())
    }

    /// How many live consumers each group has that has any.
    pub async fn consumer_counts(&mut self, now: Millis) -> Result<Vec<(i64, i64)>> {
        let (is_live, times) = is_live(now);
        let sql = format!(
            "SELECT group_id, COUNT(*) FROM rowmq_consumers WHERE {is_live} GROUP BY group_id"
        );
        self.query(Sql::new(sql, times), |row| Ok((row.int()?, row.int()?))).await
    }

    /// Whether other brokers can use the database at the same time.
    pub fn is_shared(&self) -> bool {
        self.dialect() != Dialect::Sqlite
    }

    pub async fn announce(&mut self, broker: &BrokerInfo) -> Result<()> {
        let seen_at = broker.last_seen_at.as_millisecond();
        self.upsert(
            &BROKERS,
            vec![values![broker.id.as_str(), seen_at, to_json("broker", broker)?]],
        )
        .await
    }

    pub async fn withdraw(&mut self, broker: &str) -> Result<()> {
        self.change(BROKERS.delete("id = ?", values![broker])).await.map(drop)
    }

    /// A broker whose row is unreadable is listed by its id alone, and so as one that reads nothing.
    pub async fn brokers(&mut self, seen_since: Millis) -> Result<Vec<BrokerInfo>> {
        let sql = BROKERS.select("WHERE seen_at >= ? ORDER BY id LIMIT 1000", values![seen_since]);
        let read = |row: &mut Row| {
            let (id, seen_at) = (row.text()?, row.int()?);
            Ok(from_json("broker", row.slice()?).unwrap_or_else(|_| {
                let seen_at = Timestamp::from_millisecond(seen_at).unwrap_or_default();
                BrokerInfo::new(id, None, "unknown".to_owned(), seen_at)
            }))
        };
        self.query(sql, read).await
    }
}
