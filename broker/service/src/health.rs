//! What this broker knows of its database's health. Background work finds it out, so that a
//! readiness probe costs the database nothing.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rowmq_api::Name;
use rowmq_engine::Millis;
use rowmq_store::Store;

/// A database that neither answers nor fails counts as away after this.
const SILENCE: Duration = Duration::from_secs(5);

pub(crate) struct Health(Mutex<Known>);

struct Known {
    /// When a read last succeeded, unless one has failed since.
    read_at: Option<Instant>,
    /// When a probe of writing last succeeded, unless one has failed since.
    written_at: Option<Instant>,
    has_reported_missing_table: bool,
    database_id: Option<Name>,
    replaced_at: Option<Millis>,
}

fn is_recent(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time.elapsed() < SILENCE)
}

impl Health {
    /// For a database that has just answered.
    pub fn new() -> Self {
        let now = Some(Instant::now());
        Self(Mutex::new(Known {
            read_at: now,
            written_at: now,
            has_reported_missing_table: false,
            database_id: None,
            replaced_at: None,
        }))
    }

    /// Why a publish would fail now, if it would.
    pub fn fault(&self, store: &Store) -> Option<&'static str> {
        if !is_recent(self.0.lock().read_at) {
            return Some("the database is unavailable");
        }
        (!self.takes_writes(store)).then_some("the database takes no writes")
    }

    /// On a busy broker the probe may wait long for a connection, so other commits count too.
    pub fn takes_writes(&self, store: &Store) -> bool {
        let written_at = self.0.lock().written_at;
        written_at.is_some() && (is_recent(written_at) || is_recent(store.committed_at()))
    }

    pub fn note_read(&self, is_ok: bool) {
        let mut known = self.0.lock();
        if is_ok && known.read_at.is_none() {
            tracing::info!("the database is back");
            known.has_reported_missing_table = false;
        }
        known.read_at = is_ok.then(Instant::now);
    }

    pub fn note_write(&self, is_ok: bool) {
        let mut known = self.0.lock();
        if is_ok && known.written_at.is_none() {
            tracing::info!("the database takes writes again");
        }
        known.written_at = is_ok.then(Instant::now);
    }

    /// Logs it once, however many reads fail until the table is back.
    pub fn note_missing_table(&self, reason: &str) {
        if !std::mem::replace(&mut self.0.lock().has_reported_missing_table, true) {
            tracing::error!(reason, "a table has been dropped, and what it held is gone");
        }
    }

    /// Remembers the database's id, and reports it if the database had another before.
    pub fn note_database(&self, id: Name, now: Millis) {
        let mut known = self.0.lock();
        if let Some(former) = known.database_id.replace(id.clone()).filter(|former| *former != id) {
            tracing::error!(
                %former,
                %id,
                "the database was emptied or replaced, and its earlier messages are gone"
            );
            known.replaced_at = Some(now);
        }
    }

    pub fn is_known_database(&self, id: &Name) -> bool {
        self.0.lock().database_id.as_ref() == Some(id)
    }

    /// When this broker last found that the database has another id.
    pub fn replaced_at(&self) -> Option<Millis> {
        self.0.lock().replaced_at
    }
}
