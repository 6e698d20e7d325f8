//! The clock, and the few numbers that all brokers share.

use std::ops::Range;

use rowmq_engine::Millis;

use crate::{
    Error, Result, Session,
    sql::{Row, Sql, Table, values},
};

const COUNTERS: Table = Table { name: "rowmq_counters", key: "name", rest: "value" };

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Schema,
    Catalog,
    MessageIds,
    /// Only a lock.
    Tallies,
}

impl Counter {
    fn name(self) -> &'static str {
        match self {
            Self::Schema => "schema",
            Self::Catalog => "catalog",
            Self::MessageIds => "message ids",
            Self::Tallies => "tallies",
        }
    }
}

/// The time, and which catalog is current at it.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub now: Millis,
    pub catalog_revision: i64,
}

impl Session {
    pub async fn moment(&mut self) -> Result<Moment> {
        let sql = "SELECT {now}, COALESCE((SELECT value FROM rowmq_counters WHERE name = ?), 0)";
        let read = |row: &mut Row| Ok(Moment { now: row.int()?, catalog_revision: row.int()? });
        let moment = self.first(Sql::new(sql, values![Counter::Catalog.name()]), read).await?;
        moment.ok_or(Error::Damaged("clock"))
    }

    /// Reserves about a million message ids. They lie above a floor taken from the clock, so that
    /// none is used twice even after a restore from a backup.
    pub async fn reserve_message_ids(&mut self) -> Result<Range<i64>> {
        const BITS: u32 = 20;
        let reserved = self.lock_counter(Counter::MessageIds).await?;
        let start = reserved.max(self.moment().await?.now << BITS);
        self.set_counter(Counter::MessageIds, start + (1 << BITS)).await?;
        Ok(start..start + (1 << BITS))
    }

    pub(crate) async fn counter(&mut self, counter: Counter) -> Result<i64> {
        let sql =
            Sql::new("SELECT value FROM rowmq_counters WHERE name = ?", values![counter.name()]);
        Ok(self.first(sql, Row::int).await?.unwrap_or_default())
    }

    pub(crate) async fn lock_counter(&mut self, counter: Counter) -> Result<i64> {
        let sql = "SELECT value FROM rowmq_counters {by key} WHERE name = ? {lock}";
        if let Some(value) = self.first(Sql::new(sql, values![counter.name()]), Row::int).await? {
            return Ok(value);
        }
        self.insert(&COUNTERS, vec![values![counter.name(), 0]]).await?;
        Ok(0)
    }

    pub(crate) async fn set_counter(&mut self, counter: Counter, value: i64) -> Result<()> {
        self.upsert(&COUNTERS, vec![values![counter.name(), value]]).await
    }
}
