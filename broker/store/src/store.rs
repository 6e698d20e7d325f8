//! Opening a database, and its two pools of connections.

use std::{
    fs::{File, TryLockError},
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use rowmq_driver::{
    Address, Dialect, Pool, STATEMENT_TIMEOUT, Server, Status, UnsafeSetting, Worker,
};

use crate::{
    CommitTimes, Error, LockWait, OpenError, Record, Result, Segment, Session, Usage,
    migrate::migrate, sharded_indexes,
};

/// How many connections to the database there may be.
#[derive(Clone, Copy, Debug)]
pub struct ConnectionLimits {
    /// The most that this broker opens.
    pub broker: u32,
    /// The most that the server allows for all its clients, if it has a known limit.
    pub server: Option<u32>,
}

/// An open database.
pub struct Store {
    writers: Arc<Pool>,
    readers: Arc<Pool>,
    status: Arc<Status>,
    display_url: String,
    /// The thread for commit batches. Only SQLite has one.
    worker: Option<Worker>,
    /// Keeps a second broker away from a SQLite file for as long as the store is open.
    _file_lock: Option<File>,
}

impl Store {
    /// The connections for transactions on a database server. SQLite has one.
    const WRITERS: usize = 6;
    /// The connections for reads. They are a separate pool, so that blocked transactions cannot
    /// stop reads.
    const READERS: usize = 2;
    const ADDRESS_CHECK_TIMEOUT: Duration = Duration::from_secs(4);
    /// How long a broker that starts waits for another that is migrating.
    const MIGRATION_TIMEOUT: Duration = Duration::from_secs(120);

    /// Connects, checks the server and migrates.
    pub async fn open(url: &str) -> Result<Self, OpenError> {
        let address = Address::parse(url)?;
        let (dialect, display_url) = (address.dialect(), address.display_url());
        let unreachable = |reason| OpenError::Unreachable { database: display_url.clone(), reason };
        let file_lock =
            address.file().map(lock_file_beside).transpose().map_err(|error| match error {
                TryLockError::WouldBlock => OpenError::InUse(display_url.clone()),
                TryLockError::Error(error) => unreachable(error.to_string()),
            })?;
        let open_error = |error| match error {
            Error::Unavailable(reason) => unreachable(reason),
            error => unreachable(error.to_string()),
        };
        let inspection = tokio::time::timeout(STATEMENT_TIMEOUT, async {
            let address = address.prepare().await.map_err(open_error)?;
            let mut connection = address.connect().await.map_err(open_error)?;
            let server = Server::inspect(&address, &mut connection).await?;
            connection.close().await;
            Ok::<_, OpenError>((address, server))
        });
        let (address, server) =
            inspection.await.map_err(|_| open_error(Error::timed_out(STATEMENT_TIMEOUT)))??;
        let writers = if dialect == Dialect::Sqlite { 1 } else { Self::WRITERS };
        let worker = address.file().map(|_| Worker::start()).transpose();
        let status = Arc::<Status>::default();
        let store = Self {
            worker: worker.map_err(|error| unreachable(error.to_string()))?,
            writers: Pool::new(address.clone(), server.clone(), status.clone(), writers),
            readers: Pool::new(address, server, status.clone(), Self::READERS),
            status,
            display_url,
            _file_lock: file_lock,
        };
        store.migrate_at_start().await?;
        store.check_settings().await?;
        Ok(store)
    }

    /// Migrates, or waits while another broker migrates. A statement that times out gets two more
    /// attempts, because it may be waiting for that broker's lock, or be slow DDL on TiDB.
    async fn migrate_at_start(&self) -> Result<(), OpenError> {
        let (started, mut outages) = (Instant::now(), 0);
        loop {
            let reason = match self.migrate().await {
                Err(OpenError::Setup(Error::Contended(reason)))
                    if started.elapsed() < Self::MIGRATION_TIMEOUT =>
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

    /// Makes one change towards the sharded indexes of TiDB, which may take minutes. Returns whether
    /// all are sharded.
    pub async fn shard_next_index(&self) -> Result<bool> {
        sharded_indexes::rebuild_next(&self.readers).await
    }

    pub fn is_tidb(&self) -> bool {
        self.writers.server.is_tidb
    }

    /// Starts a transaction. End it with [`Session::finish`].
    pub async fn begin(&self) -> Result<Session> {
        let mut session = Session::open(&self.writers).await?;
        session.begin().await?;
        Ok(session)
    }

    /// Like [`Self::begin`], for a transaction that sends its statements in as few round trips as
    /// it can. Nothing has been sent when this returns.
    pub async fn begin_pipelined(&self, lock_wait: LockWait) -> Result<Session> {
        let mut session = Session::open(&self.writers).await?;
        session.begin_pipelined(lock_wait);
        Ok(session)
    }

    /// A session for reads, each of which sees what is committed at the time.
    pub async fn read(&self) -> Result<Session> {
        Session::open(&self.readers).await
    }

    /// Spawns `work` that runs many statements in a row. On SQLite all such work shares one thread,
    /// so `work` must not wait for other spawned work. The caller bounds how much is spawned at a
    /// time.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        match &self.worker {
            Some(worker) => worker.spawn(work),
            None => drop(tokio::spawn(work)),
        }
    }

    /// Copies SQLite's write-ahead log into the database file while transactions go on. Otherwise a
    /// commit would have to do so from time to time, with all requests waiting.
    pub async fn checkpoint_wal(&self) -> Result<()> {
        self.read().await?.run_script("PRAGMA wal_checkpoint(PASSIVE)").await
    }

    /// Fails if the server would refuse a publish. Nothing is written to the disk.
    pub async fn probe_write_access(&self) -> Result<()> {
        Session::open(&self.writers).await?.probe_write_access().await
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

    /// Reads the server's durability settings again. Each new connection reads them too, except
    /// behind a pooler.
    pub async fn check_settings(&self) -> Result<()> {
        self.read().await?.check_settings().await
    }

    /// A number that differs between two database servers, as of the last check. It is the same for
    /// the nodes of one cluster.
    pub fn server_hash(&self) -> u64 {
        self.status.server_hash()
    }

    /// The settings that put durability at risk, as of the last check.
    pub fn unsafe_settings(&self) -> Vec<UnsafeSetting> {
        self.status.unsafe_settings()
    }

    /// Opens one more connection for a moment. If that connection reaches another server, all
    /// pooled connections are dropped. Nothing else reveals a switch-over whose old primary still
    /// takes writes.
    pub async fn check_address(&self) -> Result<()> {
        if self.is_server() && !self.readers.server.is_pooled {
            let attempt = async {
                self.readers.connect().await?.connection.close().await;
                Ok(())
            };
            let attempt = tokio::time::timeout(Self::ADDRESS_CHECK_TIMEOUT, Box::pin(attempt));
            return attempt
                .await
                .unwrap_or_else(|_| Err(Error::timed_out(Self::ADDRESS_CHECK_TIMEOUT)));
        }
        Ok(())
    }

    /// The database's URL, without credentials.
    pub fn display_url(&self) -> &str {
        &self.display_url
    }

    /// Whether transactions run side by side, and other brokers may share the database.
    pub fn is_server(&self) -> bool {
        self.writers.server.dialect != Dialect::Sqlite
    }

    pub fn connection_limits(&self) -> ConnectionLimits {
        let writers = if self.is_server() { Self::WRITERS } else { 1 };
        ConnectionLimits {
            broker: (writers + Self::READERS) as u32,
            server: self.writers.server.max_connections,
        }
    }

    /// What transactions have asked of the database so far.
    pub fn usage(&self) -> Usage {
        self.writers.usage()
    }

    /// How many statements have run in all, in transactions or not.
    pub fn statements(&self) -> u64 {
        self.writers.usage().statements + self.readers.usage().statements
    }

    /// Calls `observer` after the commit of each transaction that has written. Only the first
    /// observer is kept.
    pub fn observe_commits(&self, observer: impl Fn(CommitTimes) + Send + Sync + 'static) {
        self.writers.on_commit.get_or_init(|| Box::new(observer));
    }

    /// The largest record that the server accepts in one row.
    pub fn max_record_bytes(&self) -> usize {
        self.writers.server.statement_bytes
    }

    /// Whether an edited record fits in a row, with room for the amendments that it can still gather.
    pub fn can_store_edited(&self, record: &Record) -> bool {
        const RESERVED_FOR_AMENDMENTS: usize = 32 << 10;
        record.bytes().len() + RESERVED_FOR_AMENDMENTS <= self.max_record_bytes()
    }

    /// The size at which a segment is full.
    pub fn segment_bytes(&self) -> usize {
        self.max_record_bytes().min(Segment::TARGET_BYTES)
    }

    /// A number that changes whenever a connection breaks or reaches another server. The database
    /// may then be an older copy, so nothing that was read before can be trusted.
    pub fn epoch(&self) -> u64 {
        self.status.epoch()
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writers.close().await;
    }
}

/// Locks a file next to the database file. The database file itself cannot be used, because closing
/// any handle of it would drop SQLite's own locks.
fn lock_file_beside(database: &Path) -> Result<File, TryLockError> {
    let mut path = database.canonicalize().unwrap_or_else(|_| database.to_owned()).into_os_string();
    path.push(".lock");
    let file = File::options().create(true).append(true).open(path).map_err(TryLockError::Error)?;
    file.try_lock()?;
    Ok(file)
}
