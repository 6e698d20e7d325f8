//! The database's clock, and the few numbers that all brokers share.

use std::{ops::Range, time::Instant};

use bytes::Bytes;
use rowmq_api::Span;
use rowmq_engine::Millis;

use crate::{
    Error, Pending, Result, Session,
    sql::{Dialect, Row, Sql, Table, Value, values},
};

const COUNTERS: Table = Table { name: "rowmq_counters", key: "name", rest: "value" };

const CATALOG_REVISION: &str = "COALESCE((SELECT value FROM rowmq_counters WHERE name = ?), 0)";
/// Identifies a PostgreSQL server and database. The table's oid is included, because it changes
/// when a dump is restored.
const POSTGRES_SERVER: &str = "textsend(concat_ws('/', extract(epoch FROM pg_postmaster_start_time()), \
    current_database(), CAST(CAST('rowmq_counters' AS regclass) AS oid)))";
/// Identifies a MySQL server and database. Only MariaDB runs the first SQL comment, where the upper
/// bits of `UUID_SHORT` are the server's start time. MySQL and TiDB run the second. All servers of
/// a TiDB cluster give the same result.
const MYSQL_SERVER: &str = "CAST(CONCAT_WS('/', DATABASE() \
    /*M! , @@hostname, @@port, UUID_SHORT() >> 24 */ /*!80000 , @@server_uuid */) AS BINARY)";

#[derive(Clone, Copy)]
pub(crate) enum Counter<'a> {
    /// How many migrations have been applied.
    Schema,
    /// How many additive migrations have been applied.
    Additions,
    /// The catalog's revision. Locking this counter locks the catalog.
    Catalog,
    /// The first message id that no broker has reserved.
    MessageIds,
    /// Locked while stats or backlogs are updated. Its value is not used.
    StatsLock,
    /// The id of the last audit entry.
    Audit,
    /// Until this time, some broker may be changing logs or cursors.
    BusyUntil,
    /// Written to force a flush to disk. Its value is not used.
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
            Self::StatsLock => "tallies",
            Self::Audit => "audit",
            Self::BusyUntil => "busy",
            Self::Flush => "flush",
            Self::ListenedUntil => "listened until",
            // No other counter's name starts with an `@`.
            Self::RouteHold(route) => &format!("@{route}"),
        };
        name.into()
    }
}

/// Changes when another server, or another copy of the database, replies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerId(pub Bytes);

/// A precise reading of the database's clock, with the broker's own time around it.
#[derive(Clone, Debug)]
pub struct ClockSample {
    /// Microseconds since 1970.
    pub micros: i64,
    /// The clock was read between these two instants.
    pub round_trip: Range<Instant>,
}

impl ClockSample {
    pub fn millis(&self) -> Millis {
        Millis(self.micros / 1000)
    }
}

/// What a transaction must know besides its rows. A pooler or a proxy can switch to another server
/// without breaking a connection.
#[derive(Clone, Debug)]
pub struct ServerState {
    pub clock: ClockSample,
    pub catalog_revision: i64,
    pub server: ServerId,
}

/// A reading of the clock that has been queued with a guard.
pub struct PendingClock(Pending<i64>);

/// The database's time, and the revision of the catalog at that time.
#[derive(Clone, Copy, Debug)]
pub struct ClockReading {
    pub now: Millis,
    pub catalog_revision: i64,
}

impl ClockReading {
    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self { now: row.int()?, catalog_revision: row.int()? })
    }

    /// Fails with `Contended` if the clock has gone back since the `earlier` reading. Judged by
    /// that reading, a row that was written after the step would seem due or expired.
    pub fn check_not_before(self, earlier: Millis) -> Result<()> {
        if self.now < earlier {
            return Err(Error::Contended("the database's clock has stepped back".to_owned()));
        }
        Ok(())
    }
}

impl Session {
    pub async fn read_clock(&mut self) -> Result<ClockReading> {
        let reading = self.query_first(
            Sql::new(
                format!("SELECT {{now}}, {CATALOG_REVISION}"),
                values![Counter::Catalog.name()],
            ),
            ClockReading::read,
        );
        reading.await?.ok_or(Error::Damaged("clock"))
    }

    /// Reads the server's state, after everything that is queued.
    pub async fn read_server_state(&mut self) -> Result<ServerState> {
        let sql = format!("SELECT {{now micros}}, {CATALOG_REVISION}, {}", self.server_id_sql());
        let read = |row: &mut Row| Ok((row.int()?, row.int()?, ServerId(row.bytes()?)));
        let pending = self.queue(Sql::new(sql, values![Counter::Catalog.name()]), read);
        let ((micros, catalog_revision, server), round_trip) =
            self.fetch_timed(pending).await?.ok_or(Error::Damaged("clock"))?;
        Ok(ServerState { clock: ClockSample { micros, round_trip }, catalog_revision, server })
    }

    /// Guards that the clock is within `time`, and that the catalog and the server are unchanged.
    pub fn expect_server_state(
        &mut self,
        time: Range<Millis>,
        catalog_revision: i64,
        server: &ServerId,
    ) -> PendingClock {
        let guard = self.dialect().guard(&format!(
            "{{now}} BETWEEN ? AND ? AND {CATALOG_REVISION} = ? AND {} = ?",
            self.server_id_sql()
        ));
        let catalog = Counter::Catalog.name();
        let values = values![time.start, time.end, catalog, catalog_revision, server.0.clone()];
        let sql = Sql::new(format!("SELECT {guard}, {{now micros}}"), values);
        PendingClock(self.queue_guard(sql, Row::int))
    }

    pub async fn fetch_clock(&mut self, pending: PendingClock) -> Result<ClockSample> {
        let (micros, round_trip) =
            self.fetch_timed(pending.0).await?.ok_or(Error::Damaged("clock"))?;
        Ok(ClockSample { micros, round_trip })
    }

    fn server_id_sql(&self) -> &'static str {
        match self.dialect() {
            Dialect::Sqlite => "''",
            Dialect::Postgres => POSTGRES_SERVER,
            Dialect::MySql => MYSQL_SERVER,
        }
    }

    /// Tells all brokers that some broker is changing logs or cursors for the next `duration`. Call
    /// this outside a transaction: all brokers write the row, so none may keep it locked.
    pub async fn upsert_busy_signal(&mut self, duration: Span) -> Result<()> {
        let suffix = self.dialect().on_duplicate(COUNTERS.key, COUNTERS.rest);
        let sql =
            format!("INSERT INTO rowmq_counters (name, value) VALUES (?, {{now}} + ?) {suffix}");
        self.write(Sql::new(sql, values![Counter::BusyUntil.name(), duration]), 1).await
    }

    pub async fn has_busy_signal(&mut self) -> Result<bool> {
        let sql = "SELECT value FROM rowmq_counters WHERE name = ? AND value > {now}";
        Ok(self
            .query_first(Sql::new(sql, values![Counter::BusyUntil.name()]), Row::int::<i64>)
            .await?
            .is_some())
    }

    /// Makes the commit wait until everything that this transaction has read is on disk. Call this
    /// last, so that the shared row is locked only briefly, and only if nothing else was written.
    ///
    /// InnoDB shows a commit to other transactions before flushing it. A repeated request that
    /// finds its first result writes nothing, and would otherwise confirm what a crash can still
    /// undo.
    pub async fn force_durable_commit(&mut self) -> Result<()> {
        if self.dialect() != Dialect::MySql || self.has_written() {
            return Ok(());
        }
        let sql = "INSERT INTO rowmq_counters (name, value) VALUES (?, 1) \
                   ON DUPLICATE KEY UPDATE value = value + 1";
        self.write(Sql::new(sql, values![Counter::Flush.name()]), 1).await
    }

    /// Reserves about a million message ids. They lie above a floor taken from the clock, so that
    /// no id is used twice even after a restore from a backup.
    pub async fn reserve_message_ids(&mut self) -> Result<Range<i64>> {
        const BITS: u32 = 20;
        let reserved = self.lock_counter(Counter::MessageIds).await?;
        let start = reserved.max(self.read_clock().await?.now.0 << BITS);
        self.upsert_counter(Counter::MessageIds, start + (1 << BITS)).await?;
        Ok(start..start + (1 << BITS))
    }

    pub(crate) async fn get_counter(&mut self, counter: Counter<'_>) -> Result<i64> {
        let sql =
            Sql::new("SELECT value FROM rowmq_counters WHERE name = ?", values![counter.name()]);
        Ok(self.query_first(sql, Row::int).await?.unwrap_or_default())
    }

    /// Locks a counter. A missing row cannot be locked, so the row is inserted on first use.
    pub(crate) async fn lock_counter(&mut self, counter: Counter<'_>) -> Result<i64> {
        let sql = "SELECT value FROM rowmq_counters {by key} WHERE name = ? {lock}";
        if let Some(value) =
            self.query_first(Sql::new(sql, values![counter.name()]), Row::int).await?
        {
            return Ok(value);
        }
        self.insert(&COUNTERS, vec![values![counter.name(), 0]]).await?;
        Ok(0)
    }

    pub(crate) async fn upsert_counter(&mut self, counter: Counter<'_>, value: i64) -> Result<()> {
        self.upsert(&COUNTERS, vec![values![counter.name(), value]]).await
    }
}
