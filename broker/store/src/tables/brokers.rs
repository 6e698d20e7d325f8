//! The brokers that share the database, each with its last heartbeat.

use jiff::Timestamp;
use rowmq_api::BrokerInfo;
use rowmq_engine::Millis;

use crate::{
    Result, Session,
    encoding::{from_json, to_json},
    sql::{Row, Table, values},
};

pub(super) const BROKERS: Table = Table { name: "rowmq_brokers", key: "id", rest: "seen_at, info" };

impl Session {
    pub async fn upsert_broker(&mut self, broker: &BrokerInfo) -> Result<()> {
        let seen_at = Millis(broker.last_seen_at.as_millisecond());
        self.upsert(
            &BROKERS,
            vec![values![broker.id.as_str(), seen_at, to_json("broker", broker)?]],
        )
        .await
    }

    pub async fn delete_broker(&mut self, broker: &str) -> Result<()> {
        self.execute(BROKERS.delete("id = ?", values![broker])).await.map(drop)
    }

    /// The brokers seen since `seen_since`. A broker whose row is unreadable is listed with only
    /// its id, and so as a broker that supports no feature.
    pub async fn list_brokers(&mut self, seen_since: Millis) -> Result<Vec<BrokerInfo>> {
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
