//! The database, together with the last catalog that was read from it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_api::{Code, Object, Problem, variant_name};
use rowmq_engine::Millis;
use rowmq_store::{Catalog, Error as StoreError, Group, Session, Store, Token, Topic};

use crate::failure::{Failure, Result, not_found, report_store_error};

/// How long work is retried while it conflicts with other transactions. This is longer than the 5 s
/// after which the database ends the transaction of a frozen broker.
pub const RETRY_TIMEOUT: Duration = Duration::from_secs(12);

/// The store, and the catalog that this broker read last.
pub struct Storage {
    pub store: Store,
    /// Notified by each batch that has a cursor which wants the lease index.
    pub lease_index_wanted: tokio::sync::Notify,
    catalog: Mutex<Arc<Catalog>>,
    /// Held during a read for `current_catalog`, so that such reads run one at a time.
    last_catalog_read: tokio::sync::Mutex<Option<CatalogRead>>,
    /// Held during a bulk read.
    bulk_read_lock: tokio::sync::Mutex<()>,
}

/// The last read for `current_catalog`.
struct CatalogRead {
    started_at: Instant,
    result: Result<Arc<Catalog>, Problem>,
}

/// The database's time and its catalog at that time.
pub struct Snapshot {
    pub now: Millis,
    pub catalog: Arc<Catalog>,
}

impl Snapshot {
    pub fn topic(&self, name: &str) -> Result<&Arc<Topic>, Problem> {
        self.catalog
            .topics
            .get(name)
            .ok_or_else(|| missing_object(&self.catalog, Object::Topic, name))
    }

    pub fn group(&self, name: &str) -> Result<&Arc<Group>, Problem> {
        self.catalog
            .groups
            .get(name)
            .ok_or_else(|| missing_object(&self.catalog, Object::Group, name))
    }

    pub fn token(&self, name: &str) -> Result<&Arc<Token>, Problem> {
        self.catalog
            .tokens
            .get(name)
            .ok_or_else(|| missing_object(&self.catalog, Object::Token, name))
    }
}

/// The error for a name that `catalog` does not have: the object is unreadable, or does not exist.
pub fn missing_object(catalog: &Catalog, kind: Object, name: &str) -> Problem {
    check_readable(catalog, kind, name).err().unwrap_or_else(|| not_found(variant_name(kind), name))
}

/// Fails if the object exists but its row is unreadable. Such an object must not look missing.
pub fn check_readable(catalog: &Catalog, kind: Object, name: &str) -> Result<(), Problem> {
    if catalog.unreadable(kind, name).is_none() {
        return Ok(());
    }
    let force = if matches!(kind, Object::Topic | Object::Group) { " by force" } else { "" };
    let detail = format!(
        "this broker cannot read {0} {name}, whose row is damaged or was written by a newer broker; \
         upgrade the broker, repair the row, or delete the {0}{force}",
        variant_name(kind)
    );
    Err(Problem::new(Code::Internal, detail))
}

impl Storage {
    pub fn new(store: Store) -> Self {
        Self {
            store,
            lease_index_wanted: Default::default(),
            catalog: Mutex::default(),
            last_catalog_read: Default::default(),
            bulk_read_lock: Default::default(),
        }
    }

    /// The catalog that was read last. It may be outdated, so use it only for hints.
    pub fn cached_catalog(&self) -> Arc<Catalog> {
        self.catalog.lock().clone()
    }

    pub fn cache_catalog(&self, catalog: Arc<Catalog>) {
        *self.catalog.lock() = catalog;
    }

    /// Reads the clock and the current catalog. Every request starts with this, so a change made
    /// through one broker holds on all brokers at once.
    pub async fn snapshot(&self, session: &mut Session) -> Result<Snapshot, StoreError> {
        let clock = session.read_clock().await?;
        let cached = self.cached_catalog();
        let catalog = session.get_catalog(clock.catalog_revision, cached.clone()).await?;
        if !Arc::ptr_eq(&catalog, &cached) {
            self.cache_catalog(catalog.clone());
        }
        Ok(Snapshot { now: clock.now, catalog })
    }

    /// The current catalog. Callers that arrive during one read share the next read, so even a
    /// flood of requests with bad tokens uses only one connection.
    pub async fn current_catalog(&self) -> Result<Arc<Catalog>, Problem> {
        let called_at = Instant::now();
        let mut last_catalog_read = self.last_catalog_read.lock().await;
        // Only a read that started after this call is sure to see every confirmed change.
        if let Some(read) = last_catalog_read.as_ref().filter(|read| read.started_at > called_at) {
            return read.result.clone();
        }
        let started_at = Instant::now();
        let result = self.read().await.map(|(_, snapshot)| snapshot.catalog);
        let result = result.map_err(|error| report_store_error(&error));
        last_catalog_read.insert(CatalogRead { started_at, result }).result.clone()
    }

    /// A session for reads, and a snapshot taken in it.
    pub async fn read(&self) -> Result<(Session, Snapshot), StoreError> {
        let mut session = self.store.read().await?;
        let snapshot = self.snapshot(&mut session).await?;
        Ok((session, snapshot))
    }

    /// Like [`Storage::read`], for reading much of the log. Bulk reads run one at a time, until the
    /// returned guard is dropped, so that a connection is always left for the reads that deliveries
    /// need.
    pub async fn bulk_read(&self) -> Result<(impl Drop, Session, Snapshot), StoreError> {
        let guard = self.bulk_read_lock.lock().await;
        let (session, snapshot) = self.read().await?;
        Ok((guard, session, snapshot))
    }

    /// Runs `work` in a transaction, and retries it for a bounded time while it conflicts with
    /// other transactions.
    ///
    /// `work` takes the session and hands it back, because a future that borrowed it could not be
    /// shown to be `Send`.
    pub async fn transact<T, F>(&self, work: impl Fn(Session) -> F) -> Result<T>
    where
        F: Future<Output = (Result<T>, Session)>,
    {
        let started = Instant::now();
        loop {
            let (mut result, mut session) = work(self.store.begin().await?).await;
            if result.is_ok()
                && let Err(error) = session.force_durable_commit().await
            {
                result = Err(error.into());
            }
            match session.finish(result).await {
                Err(Failure::Store(StoreError::Contended(_)))
                    if started.elapsed() < RETRY_TIMEOUT => {}
                result => return result,
            }
        }
    }
}

/// [`Storage::transact`] for a block that uses `$tx: &mut Session`.
#[macro_export]
macro_rules! transact {
    ($storage:expr, |$tx:ident| $work:expr) => {
        $storage.transact(|mut session| async {
            let $tx = &mut session;
            let result: $crate::Result<_> = async { $work }.await;
            (result, session)
        })
    };
}
