//! The database, together with the last catalog that was read from it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rowmq_api::{Code, Object, Problem, variant_name};
use rowmq_engine::Millis;
use rowmq_store::{Catalog, Error as StoreError, Group, Session, Store, Token, Topic};

use crate::failure::{Failure, Result, not_found, report};

/// How long work is tried again while other transactions are in its way. It outlasts the 5 s after
/// which the database ends the transaction of a frozen broker.
pub const PATIENCE: Duration = Duration::from_secs(12);

pub struct Storage {
    pub store: Store,
    catalog: Mutex<Arc<Catalog>>,
    checked: tokio::sync::Mutex<Option<Check>>,
    browsing: tokio::sync::Mutex<()>,
}

/// When the last read for `current_catalog` began, and what it gave.
type Check = (Instant, Result<Arc<Catalog>, Problem>);

/// The database's time and its catalog at that time.
pub struct Snapshot {
    pub now: Millis,
    pub catalog: Arc<Catalog>,
}

impl Snapshot {
    pub fn topic(&self, name: &str) -> Result<&Arc<Topic>, Problem> {
        self.catalog.topics.get(name).ok_or_else(|| absent(&self.catalog, Object::Topic, name))
    }

    pub fn group(&self, name: &str) -> Result<&Arc<Group>, Problem> {
        self.catalog.groups.get(name).ok_or_else(|| absent(&self.catalog, Object::Group, name))
    }

    pub fn token(&self, name: &str) -> Result<&Arc<Token>, Problem> {
        self.catalog.tokens.get(name).ok_or_else(|| absent(&self.catalog, Object::Token, name))
    }
}

/// Why `catalog` has no object of this name.
pub fn absent(catalog: &Catalog, kind: Object, name: &str) -> Problem {
    check_readable(catalog, kind, name).err().unwrap_or_else(|| not_found(variant_name(kind), name))
}

/// An object whose row is unreadable still has its name, so it must not look missing.
pub fn check_readable(catalog: &Catalog, kind: Object, name: &str) -> Result<(), Problem> {
    if catalog.unreadable(kind, name).is_none() {
        return Ok(());
    }
    let force =
        if matches!(kind, Object::Topic | Object::Group) { " with ?force=true" } else { "" };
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
            catalog: Mutex::default(),
            checked: Default::default(),
            browsing: Default::default(),
        }
    }

    /// The catalog as last seen, which is good for hints only.
    pub fn cached_catalog(&self) -> Arc<Catalog> {
        self.catalog.lock().clone()
    }

    pub fn cache_catalog(&self, catalog: Arc<Catalog>) {
        *self.catalog.lock() = catalog;
    }

    /// Every request starts here, so a change made through one broker holds on all at once.
    pub async fn snapshot(&self, session: &mut Session) -> Result<Snapshot, StoreError> {
        let moment = session.moment().await?;
        let cached = self.cached_catalog();
        let catalog = session.catalog(moment.catalog_revision, cached.clone()).await?;
        if !Arc::ptr_eq(&catalog, &cached) {
            self.cache_catalog(catalog.clone());
        }
        Ok(Snapshot { now: moment.now, catalog })
    }

    /// The catalog as of now. Callers that arrive during one read share the next, so even a flood
    /// of requests with bad tokens takes only one connection.
    pub async fn current_catalog(&self) -> Result<Arc<Catalog>, Problem> {
        let asked = Instant::now();
        let mut checked = self.checked.lock().await;
        if let Some((_, catalog)) = checked.as_ref().filter(|(began, _)| *began > asked) {
            return catalog.clone();
        }
        let began = Instant::now();
        let read = self.read().await.map(|(_, snapshot)| snapshot.catalog);
        checked.insert((began, read.map_err(|error| report(&error)))).1.clone()
    }

    /// A session for reads, and the snapshot to read by.
    pub async fn read(&self) -> Result<(Session, Snapshot), StoreError> {
        let mut session = self.store.read().await?;
        let snapshot = self.snapshot(&mut session).await?;
        Ok((session, snapshot))
    }

    /// The same for reading much of the log. Such reads take turns, so that one connection is
    /// always left for those that keep deliveries going.
    pub async fn browse(&self) -> Result<(impl Drop, Session, Snapshot), StoreError> {
        let turn = self.browsing.lock().await;
        let (session, snapshot) = self.read().await?;
        Ok((turn, session, snapshot))
    }

    /// Runs `work` in a transaction, again and again while others are in its way.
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
                && let Err(error) = session.vouch_for_reads().await
            {
                result = Err(error.into());
            }
            match session.finish(result).await {
                Err(Failure::Store(StoreError::Contended(_))) if started.elapsed() < PATIENCE => {}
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
