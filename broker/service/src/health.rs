//! The health of the database, as this broker last saw it. Background jobs record it here, so that
//! a readiness probe sends no statement to the database.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rowmq_api::Name;
use rowmq_engine::Millis;
use rowmq_store::Store;

/// The database counts as unavailable when no check has succeeded for this long. This covers a
/// database that hangs and returns no error.
const MAX_CHECK_AGE: Duration = Duration::from_secs(5);

/// The mutex is a blocking one, because no method holds it across an `await`.
pub(crate) struct Health(Mutex<State>);

struct State {
    /// When a read last succeeded. `None` if a read has failed since.
    read_at: Option<Instant>,
    read_failed_at: Option<Instant>,
    /// When a write probe last succeeded. `None` if a probe has failed since.
    written_at: Option<Instant>,
    has_reported_missing_table: bool,
    database_id: Option<Name>,
    replaced_at: Option<Millis>,
}

fn is_recent(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time.elapsed() < MAX_CHECK_AGE)
}

impl Health {
    /// Starts as healthy, because the broker has just opened the database.
    pub fn new() -> Self {
        let now = Some(Instant::now());
        Self(Mutex::new(State {
            read_at: now,
            read_failed_at: None,
            written_at: now,
            has_reported_missing_table: false,
            database_id: None,
            replaced_at: None,
        }))
    }

    /// Returns the reason why a publish would fail now, or `None` if the broker is ready.
    pub fn unready_reason(&self, store: &Store) -> Option<&'static str> {
        if !is_recent(self.0.lock().read_at) {
            return Some("the database is unavailable");
        }
        (!self.accepts_writes(store)).then_some("the database takes no writes")
    }

    /// Whether the database accepts writes. On a busy broker the write probe may wait long for a
    /// connection, so any recent commit also counts as proof.
    pub fn accepts_writes(&self, store: &Store) -> bool {
        let written_at = self.0.lock().written_at;
        written_at.is_some() && (is_recent(written_at) || is_recent(store.committed_at()))
    }

    pub fn record_read(&self, is_ok: bool) {
        let mut state = self.0.lock();
        if is_ok && state.read_at.is_none() {
            tracing::info!("the database is back");
            state.has_reported_missing_table = false;
        }
        state.read_at = is_ok.then(Instant::now);
        if !is_ok {
            state.read_failed_at = Some(Instant::now());
        }
    }

    /// When a read last failed.
    pub fn read_failed_at(&self) -> Option<Instant> {
        self.0.lock().read_failed_at
    }

    pub fn record_write(&self, is_ok: bool) {
        let mut state = self.0.lock();
        if is_ok && state.written_at.is_none() {
            tracing::info!("the database takes writes again");
        }
        state.written_at = is_ok.then(Instant::now);
    }

    /// Logs a missing table once, however many reads fail until the table is back.
    pub fn record_missing_table(&self, reason: &str) {
        if !std::mem::replace(&mut self.0.lock().has_reported_missing_table, true) {
            tracing::error!(reason, "a table has been dropped, and what it held is gone");
        }
    }

    /// Records the database's id. A change of the id means that the database was emptied or
    /// replaced, which is logged and raises an alert.
    pub fn record_database_id(&self, id: Name, now: Millis) {
        let mut state = self.0.lock();
        if let Some(former) = state.database_id.replace(id.clone()).filter(|former| *former != id) {
            tracing::error!(
                %former,
                %id,
                "the database was emptied or replaced, and its earlier messages are gone"
            );
            state.replaced_at = Some(now);
        }
    }

    pub fn is_known_database(&self, id: &Name) -> bool {
        self.0.lock().database_id.as_ref() == Some(id)
    }

    /// When this broker last saw the database's id change.
    pub fn replaced_at(&self) -> Option<Millis> {
        self.0.lock().replaced_at
    }
}
