//! The clock, and the few numbers that all brokers share.

use std::ops::Range;

use rowmq_engine::Millis;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    Error, Result, Session,
    sql::{Dialect, Row, Sql, Table, Value, values},
};

const COUNTERS: Table = Table { name: "rowmq_counters", key: "name", rest: "value" };

const MOMENT: &str = "SELECT {now}, COALESCE((SELECT value FROM rowmq_counters WHERE name = ?), 0)";
/// A table gets a new oid when a dump is restored in its place.
const POSTGRES_SERVER: &str = "CAST(concat_ws('/', extract(epoch FROM pg_postmaster_start_time()), \
    current_database(), CAST(CAST('rowmq_counters' AS regclass) AS oid)) AS TEXT)";
/// Only MariaDB runs the first comment, and the upper bits of its `UUID_SHORT` are the time at which
/// it started. MySQL and TiDB run the second. All servers of a TiDB cluster give the same answer.
const MYSQL_SERVER: &str = "CAST(CONCAT_WS('/', DATABASE() \
    /*M! , @@hostname, @@port, UUID_SHORT() >> 24 */ /*!80000 , @@server_uuid */) AS BINARY)";

#[derive(Clone, Copy)]
pub(crate) enum Counter<'a> {
    Schema,
    /// How many additive migrations have been applied.
    Additions,
    Catalog,
    MessageIds,
    /// Only a lock.
    Tallies,
    Audit,
    /// Until this time, some broker may be changing logs or cursors.
    Busy,
    /// Only something to write.
    Flush,
    /// Up to this time, some broker is known to have been listening for consumers.
    ListenedUntil,
    /// No notice may be sent on the named route before this time.
    RouteHold(&'a str),
}

impl Counter<'_> {
    pub(super) fn name(self) -> Value {
        let name = match self {
            Self::Schema => "schema",
            Self::Additions => "additions",
            Self::Catalog => "catalog",
            Self::MessageIds => "message ids",
            Self::Tallies => "tallies",
            Self::Audit => "audit",
            Self::Busy => "busy",
            Self::Flush => "flush",
            Self::ListenedUntil => "listened until",
            // No other counter's name starts with an `@`.
            Self::RouteHold(route) => &format!("@{route}"),
        };
        name.into()
    }
}

/// The time, and which catalog is current at it.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub now: Millis,
    pub catalog_revision: i64,
}

impl Moment {
    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self { now: row.int()?, catalog_revision: row.int()? })
    }

    /// Fails as contended if the clock has gone back since the `earlier` reading. By that reading,
    /// a row that was written after the step would seem due or expired.
    pub fn check_reading(self, earlier: Millis) -> Result<()> {
        if self.now < earlier {
            return Err(Error::Contended("the database's clock has stepped back".to_owned()));
        }
        Ok(())
    }
}

impl Session {
    pub async fn moment(&mut self) -> Result<Moment> {
        let moment = self.first(Sql::new(MOMENT, values![Counter::Catalog.name()]), Moment::read);
        moment.await?.ok_or(Error::Damaged("clock"))
    }

    /// Also returns a number that changes when another server, or another copy of the database,
    /// answers. A pooler or a proxy can switch to one without breaking a connection.
    pub async fn moment_and_server(&mut self) -> Result<(Moment, i64)> {
        let server = match self.dialect() {
            Dialect::Sqlite => "''",
            Dialect::Postgres => POSTGRES_SERVER,
            Dialect::MySql => MYSQL_SERVER,
        };
        let sql = Sql::new(format!("{MOMENT}, {server}"), values![Counter::Catalog.name()]);
        let read = |row: &mut Row| Ok((Moment::read(row)?, xxh3_64(row.slice()?).cast_signed()));
        self.first(sql, read).await?.ok_or(Error::Damaged("clock"))
    }

    /// Tells all brokers that one of them is at work. Call it outside a transaction: all brokers
    /// write this row, so none may hold it.
    pub async fn signal_work(&mut self, lasting: Millis) -> Result<()> {
        let ending = self.dialect().on_duplicate(COUNTERS.key, COUNTERS.rest);
        let sql =
            format!("INSERT INTO rowmq_counters (name, value) VALUES (?, {{now}} + ?) {ending}");
        self.write(Sql::new(sql, values![Counter::Busy.name(), lasting]), 1).await
    }

    pub async fn is_work_signalled(&mut self) -> Result<bool> {
        let sql = "SELECT value FROM rowmq_counters WHERE name = ? AND value > {now}";
        Ok(self.first(Sql::new(sql, values![Counter::Busy.name()]), Row::int).await?.is_some())
    }

    /// Makes the commit wait until all that this transaction has read is on disk. Call it last.
    ///
    /// InnoDB shows a commit to others before it has flushed it. A repeat that finds its original,
    /// and so writes nothing, would confirm what a crash can still undo.
    pub async fn vouch_for_reads(&mut self) -> Result<()> {
        if self.dialect() != Dialect::MySql || self.has_written() {
            return Ok(());
        }
        let sql = "INSERT INTO rowmq_counters (name, value) VALUES (?, 1) \
                   ON DUPLICATE KEY UPDATE value = value + 1";
        self.write(Sql::new(sql, values![Counter::Flush.name()]), 1).await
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

    pub(crate) async fn counter(&mut self, counter: Counter<'_>) -> Result<i64> {
        let sql =
            Sql::new("SELECT value FROM rowmq_counters WHERE name = ?", values![counter.name()]);
        Ok(self.first(sql, Row::int).await?.unwrap_or_default())
    }

    pub(crate) async fn lock_counter(&mut self, counter: Counter<'_>) -> Result<i64> {
        let sql = "SELECT value FROM rowmq_counters {by key} WHERE name = ? {lock}";
        if let Some(value) = self.first(Sql::new(sql, values![counter.name()]), Row::int).await? {
            return Ok(value);
        }
        self.insert(&COUNTERS, vec![values![counter.name(), 0]]).await?;
        Ok(0)
    }

    pub(crate) async fn set_counter(&mut self, counter: Counter<'_>, value: i64) -> Result<()> {
        self.upsert(&COUNTERS, vec![values![counter.name(), value]]).await
    }
}
