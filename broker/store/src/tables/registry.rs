//! The consumers and brokers that have been heard from.

use rowmq_api::{BrokerInfo, Name, Registration};
use rowmq_engine::Millis;

use crate::{
    Result, Session,
    encoding::{from_json, to_json},
    sql::{Row, Sql, Table, Value, values},
};

pub(super) const CONSUMERS: Table =
    Table { name: "rowmq_consumers", key: "group_id, name", rest: "seen_at, ttl, registration" };
pub(super) const BROKERS: Table = Table { name: "rowmq_brokers", key: "id", rest: "seen_at, info" };

#[derive(Clone, Debug)]
pub struct ConsumerRow {
    pub name: Name,
    pub seen_at: Millis,
    pub registration: Registration,
}

impl ConsumerRow {
    pub fn wants(&self, topic: &Name) -> bool {
        self.registration.topics.is_empty() || self.registration.topics.contains(topic)
    }

    fn row(&self, group: i64) -> Result<Vec<Value>> {
        let Self { name, seen_at, registration } = self;
        Ok(values![
            group,
            name,
            *seen_at,
            registration.ttl.millis(),
            to_json("consumer", registration)?
        ])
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
        self.upsert(&CONSUMERS, vec![consumer.row(group)?]).await
    }

    /// Notes that consumers were heard from. Only one that is unknown gets the given registration.
    pub async fn renew(&mut self, group: i64, consumers: &[ConsumerRow]) -> Result<()> {
        let rows = consumers.iter().map(|consumer| consumer.row(group)).collect::<Result<_>>()?;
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

    /// Up to `limit` live consumers whose names come after `after`.
    pub async fn consumers(
        &mut self,
        group: i64,
        after: &str,
        limit: u32,
        now: Millis,
    ) -> Result<Vec<ConsumerRow>> {
        let sql = "SELECT name, seen_at, registration FROM rowmq_consumers \
                   WHERE group_id = ? AND name > ? AND seen_at + ttl > ? ORDER BY name LIMIT ?";
        let read = |row: &mut Row| {
            let (name, seen_at) = (row.name()?, row.int()?);
            Ok(ConsumerRow { name, seen_at, registration: from_json("consumer", row.slice()?)? })
        };
        self.query(Sql::new(sql, values![group, after, now, i64::from(limit)]), read).await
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

    pub async fn brokers(&mut self, seen_since: Millis) -> Result<Vec<BrokerInfo>> {
        let sql = "SELECT info FROM rowmq_brokers WHERE seen_at >= ? ORDER BY id LIMIT 1000";
        self.query(Sql::new(sql, values![seen_since]), |row| from_json("broker", row.slice()?))
            .await
    }
}
