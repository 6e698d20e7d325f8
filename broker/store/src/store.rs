use std::{
    fs::{File, TryLockError},
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    Error, OpenError, Result, Segment, Session,
    migrate::migrate,
    sql::{Address, Dialect, Pool, STATEMENT_TIMEOUT, Server, Status, UnsafeSetting, Worker},
};

/// An open database.
pub struct Store {
    writers: Arc<Pool>,
    readers: Arc<Pool>,
    status: Arc<Status>,
    place: String,
    /// Only SQLite has one.
    worker: Option<Worker>,
    /// Held for as long as the store is open.
    _file_lock: Option<File>,
}

impl Store {
    /// The connections for transactions on a database server. SQLite has one.
    const WRITERS: usize = 6;
    /// The connections for reads, which are apart so that blocked transactions do not stop them.
    const READERS: usize = 2;
    const ADDRESS_CHECK_TIME: Duration = Duration::from_secs(4);
    /// How long a broker that starts waits for another that is migrating.
    const MIGRATION_WAIT: Duration = Duration::from_secs(120);

    /// Connects, checks the server and migrates.
    pub async fn open(url: &str) -> Result<Self, OpenError> {
        let address = Address::parse(url)?;
        let (dialect, place) = (address.dialect(), address.place());
        let unreachable = |reason| OpenError::Unreachable { place: place.clone(), reason };
        let file_lock =
            address.file().map(lock_beside).transpose().map_err(|error| match error {
                TryLockError::WouldBlock => OpenError::InUse(place.clone()),
                TryLockError::Error(error) => unreachable(error.to_string()),
            })?;
        let explain = |error| match error {
            Error::Unavailable(reason) => unreachable(reason),
            error => unreachable(error.to_string()),
        };
        let meeting = tokio::time::timeout(STATEMENT_TIMEOUT, async {
            let address = address.adapted().await.map_err(explain)?;
            let mut connection = address.connect().await.map_err(explain)?;
            let server = Server::inspect(&address, &mut connection).await?;
            connection.close().await;
            Ok::<_, OpenError>((address, server))
        });
        let (address, server) =
            meeting.await.map_err(|_| explain(Error::silence(STATEMENT_TIMEOUT)))??;
        let writers = if dialect == Dialect::Sqlite { 1 } else { Self::WRITERS };
        let worker = address.file().map(|_| Worker::start()).transpose();
        let status = Arc::<Status>::default();
        let store = Self {
            worker: worker.map_err(|error| unreachable(error.to_string()))?,
            writers: Pool::new(address.clone(), server.clone(), status.clone(), writers),
            readers: Pool::new(address, server, status.clone(), Self::READERS),
            status,
            place,
            _file_lock: file_lock,
        };
        store.migrate_at_start().await?;
        store.check_settings().await?;
        Ok(store)
    }

    /// Waits while another broker migrates. A statement that goes unanswered is given two more
    /// attempts, because it may be waiting for that broker's lock, or be slow DDL on TiDB.
    async fn migrate_at_start(&self) -> Result<(), OpenError> {
        let (started, mut outages) = (Instant::now(), 0);
        loop {
            let reason = match self.migrate().await {
                Err(OpenError::Setup(Error::Contended(reason)))
                    if started.elapsed() < Self::MIGRATION_WAIT =>
                {
                    reason
                }
                Err(OpenError::Setup(Error::Unavailable(reason))) if outages < 2 => {
                    outages += 1;
                    reason
                }
                result => return result,
            };
            tracing::info!(reason, "waiting to set up the tables");
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }

    pub async fn migrate(&self) -> Result<(), OpenError> {
        migrate(Session::open(&self.writers).await?).await
    }

    /// Starts a transaction. End it with [`Session::finish`].
    pub async fn begin(&self) -> Result<Session> {
        let mut session = Session::open(&self.writers).await?;
        session.begin().await?;
        Ok(session)
    }

    /// A session for reads, each of which sees what is committed at the time.
    pub async fn read(&self) -> Result<Session> {
        Session::open(&self.readers).await
    }

    /// Spawns `work`, which runs many statements in a row and waits for no other such work. The
    /// caller bounds how much is spawned at a time.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        match &self.worker {
            Some(worker) => worker.spawn(work),
            None => drop(tokio::spawn(work)),
        }
    }

    /// Copies SQLite's write-ahead log into its file while transactions go on. Otherwise every so
    /// many commits would have to, with all requests waiting.
    pub async fn checkpoint(&self) -> Result<()> {
        self.read().await?.script("PRAGMA wal_checkpoint(PASSIVE)").await
    }

    /// Fails if the server would refuse a publish. It writes nothing to the disk.
    pub async fn probe_rights(&self) -> Result<()> {
        Session::open(&self.writers).await?.probe_rights().await
    }

    /// Commits a write that changes nothing. `nonce` must be random.
    pub async fn probe_commit(&self, nonce: u64) -> Result<()> {
        let mut tx = self.begin().await?;
        let result = tx.probe_disk(nonce).await;
        tx.finish(result).await
    }

    /// When this broker last committed a write, unless a connection has failed since.
    pub fn committed_at(&self) -> Option<Instant> {
        self.status.committed_at()
    }

    /// Reads the server's durability settings again. A new connection does that too, except behind
    /// a pooler.
    pub async fn check_settings(&self) -> Result<()> {
        self.read().await?.check_settings().await
    }

    /// As of the last check.
    pub fn unsafe_settings(&self) -> Vec<UnsafeSetting> {
        self.status.unsafe_settings()
    }

    /// Opens one more connection for a moment. If that reaches another server, the others are
    /// retired. Nothing else shows a switch-over whose old primary still takes writes.
    pub async fn check_address(&self) -> Result<()> {
        if self.is_server() && !self.readers.server.is_pooled {
            let visit = async {
                self.readers.connect().await?.connection.close().await;
                Ok(())
            };
            let visit = tokio::time::timeout(Self::ADDRESS_CHECK_TIME, Box::pin(visit));
            return visit.await.unwrap_or_else(|_| Err(Error::silence(Self::ADDRESS_CHECK_TIME)));
        }
        Ok(())
    }

    /// The database's URL, without credentials.
    pub fn place(&self) -> &str {
        &self.place
    }

    /// Whether transactions run side by side, and other brokers may share the database.
    pub fn is_server(&self) -> bool {
        self.writers.server.dialect != Dialect::Sqlite
    }

    /// The most connections that this broker opens, and that the server allows in all.
    pub fn connections(&self) -> (u32, Option<u32>) {
        let writers = if self.is_server() { Self::WRITERS } else { 1 };
        ((writers + Self::READERS) as u32, self.writers.server.max_connections)
    }

    /// How many statements transactions have run, and how long they have waited for the answers.
    pub fn usage(&self) -> (u64, Duration) {
        self.writers.usage()
    }

    /// How many statements have run in all, in transactions or not.
    pub fn statements(&self) -> u64 {
        self.writers.usage().0 + self.readers.usage().0
    }

    /// Has `observer` told how long each transaction that writes took, and how long its commit.
    /// Only the first observer is kept.
    pub fn observe_commits(&self, observer: impl Fn(Duration, Duration) + Send + Sync + 'static) {
        self.writers.on_commit.get_or_init(|| Box::new(observer));
    }

    /// The largest record that the server accepts in one row.
    pub fn max_record_bytes(&self) -> usize {
        self.writers.server.statement_bytes
    }

    /// The size at which a segment is full.
    pub fn segment_bytes(&self) -> usize {
        self.max_record_bytes().min(Segment::TARGET_BYTES)
    }

    /// Changes whenever a connection breaks or reaches another server. The database may then be an
    /// older copy, so nothing read before can be trusted.
    pub fn epoch(&self) -> u64 {
        self.status.epoch()
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writers.close().await;
    }
}

/// The lock is on a file of its own, because closing any handle of the database file would drop
/// SQLite's locks on it.
fn lock_beside(database: &Path) -> Result<File, TryLockError> {
    let mut path = database.canonicalize().unwrap_or_else(|_| database.to_owned()).into_os_string();
    path.push(".lock");
    let file = File::options().create(true).append(true).open(path).map_err(TryLockError::Error)?;
    file.try_lock()?;
    Ok(file)
}
