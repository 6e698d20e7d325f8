//! The brokers that share the database, each with its last heartbeat.

use jiff::Timestamp;
use rowmq_api::{BrokerInfo, Span};
use rowmq_engine::Millis;
use serde::{Deserialize, Serialize};

use crate::{
    Result, Session,
    encoding::{from_json, to_json},
    sql::{Row, Table, values},
};

pub(super) const BROKERS: Table = Table { name: "rowmq_brokers", key: "id", rest: "seen_at, info" };

/// How other brokers reach a broker to forward jobs to it. It has no `Debug`, which would print the
/// secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct Announcement {
    /// The version of the protocol between brokers.
    pub version: u32,
    pub url: String,
    /// Knowing it proves that a program can read the database.
    pub secret: String,
    /// The SHA-256 hash of the broker's certificate, if it serves TLS.
    pub certificate: Option<String>,
}

/// A broker's JSON. The announcement is no field of [`BrokerInfo`], so no release can show it.
#[derive(Serialize)]
struct StoredBroker<'a> {
    #[serde(flatten)]
    info: &'a BrokerInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    announcement: Option<Announcement>,
}

#[derive(Deserialize)]
struct StoredAnnouncement {
    announcement: Option<Announcement>,
}

impl Session {
    pub async fn upsert_broker(
        &mut self,
        broker: &BrokerInfo,
        announcement: Option<Announcement>,
    ) -> Result<()> {
        let stored = to_json("broker", &StoredBroker { info: broker, announcement })?;
        let seen_at = Millis(broker.last_seen_at.as_millisecond());
        self.upsert(&BROKERS, vec![values![broker.id.as_str(), seen_at, stored]]).await
    }

    pub async fn delete_broker(&mut self, broker: &str) -> Result<()> {
        self.execute(BROKERS.delete("id = ?", values![broker])).await.map(drop)
    }

    /// The ids of the brokers seen within `ttl`, each with its announcement if it has a readable one.
    pub async fn list_announcements(
        &mut self,
        ttl: Span,
    ) -> Result<Vec<(String, Option<Announcement>)>> {
        let sql = BROKERS.select("WHERE seen_at >= {now} - ? ORDER BY id LIMIT 1000", values![ttl]);
        let read = |row: &mut Row| {
            let (id, _seen_at) = (row.text()?, row.int::<i64>()?);
            let stored = from_json::<StoredAnnouncement>("broker", row.slice()?);
            Ok((id, stored.ok().and_then(|stored| stored.announcement)))
        };
        self.query(sql, read).await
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
