//! Handling each message once, in the application's own database.
//!
//! An [`Inbox`] records a message in the table `rowmq_inbox`, in the same transaction as the
//! handler's writes. A redelivered message finds its row, and is acked without being handled.
//!
//! ```no_run
//! # use rowmq_client::{Client, inbox::Inbox};
//! # async fn run(client: Client, pool: sqlx::PgPool) -> Result<(), Box<dyn std::error::Error>> {
//! let inbox = Inbox::new(pool, "billing");
//! inbox.create_table().await?;
//! inbox
//!     .run(client.consumer("billing"), |message, connection| {
//!         Box::pin(async move {
//!             let insert = sqlx::query("INSERT INTO invoices (order_id) VALUES ($1)");
//!             insert.bind(message.key).execute(connection).await?;
//!             Ok(())
//!         })
//!     })
//!     .await?;
//! # Ok(())
//! # }
//! ```

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures::future::BoxFuture;
use rowmq_api::{Delivery, Span, limits};
use sqlx::{Database, Pool};

pub use self::dialect::Dialect;
use crate::{Consumer, Error, Failure};

/// The longest key of a record: twice a message's longest key, and short enough for an index in all
/// three databases.
const KEY_BYTES: usize = 2048;

type BusinessKey = dyn Fn(&Delivery) -> Option<String> + Send + Sync;

/// The record of what one consumer group has handled, in SQLite, PostgreSQL or MySQL.
pub struct Inbox<DB: Database> {
    pool: Pool<DB>,
    name: String,
    business_key: Box<BusinessKey>,
}

impl<DB: Dialect> Inbox<DB> {
    /// `name` separates this inbox's records from those of other inboxes. Use the group's name.
    pub fn new(pool: Pool<DB>, name: impl Into<String>) -> Self {
        Self { pool, name: name.into(), business_key: Box::new(|_| None) }
    }

    /// Detects duplicates by a business key, which also catches a message that a producer has sent
    /// twice. If `key` returns `None`, the message's id is used, which is also the default.
    #[must_use]
    pub fn key(self, key: impl Fn(&Delivery) -> Option<String> + Send + Sync + 'static) -> Self {
        Self { business_key: Box::new(key), ..self }
    }

    /// Creates the table unless it exists.
    pub async fn create_table(&self) -> Result<(), sqlx::Error> {
        let mut connection = self.pool.acquire().await?;
        // Try twice: if two instances create the table at the same time, PostgreSQL may fail one of
        // them.
        if DB::script(&mut connection, DB::CREATE).await.is_err() {
            DB::script(&mut connection, DB::CREATE).await?;
        }
        Ok(())
    }

    /// Runs `consumer`, and passes each message to `handler` through [`handle`](Self::handle).
    pub async fn run<F>(self, consumer: Consumer, handler: F) -> Result<(), Error>
    where
        F: for<'c> Fn(Delivery, &'c mut DB::Connection) -> BoxFuture<'c, Result<(), Failure>>,
        F: Send + Sync + 'static,
    {
        crate::client::name("inbox", &self.name)?;
        let shared = Arc::new((self, handler));
        let handle = move |message| {
            let shared = shared.clone();
            async move { shared.0.handle(message, &shared.1).await.map(drop) }
        };
        consumer.run(handle).await
    }

    /// Calls `handler` inside a transaction, unless the message is a duplicate. Returns whether the
    /// handler was called. If the handler fails, its writes and the record are rolled back
    /// together.
    pub async fn handle<F>(&self, message: Delivery, handler: F) -> Result<bool, Failure>
    where
        F: for<'c> FnOnce(Delivery, &'c mut DB::Connection) -> BoxFuture<'c, Result<(), Failure>>,
    {
        let key = match (self.business_key)(&message) {
            Some(key) => format!("key:{key}"),
            None => format!("id:{}", message.id),
        };
        // MySQL would truncate longer values, and then treat different messages as duplicates.
        if key.len() > KEY_BYTES || self.name.len() > limits::NAME_BYTES {
            return Err(Failure::dead("the business key or the inbox's name is too long"));
        }
        let mut transaction = self.pool.begin().await?;
        // Insert the record before the handler runs. If another consumer is handling a duplicate,
        // the insert waits for that transaction to commit or roll back.
        let texts = [self.name.as_str(), &key];
        let is_new = DB::change(&mut transaction, DB::RECORD, &texts, now()).await? > 0;
        if is_new {
            handler(message, &mut transaction).await?;
            if let Some(probe) = DB::PROBE {
                DB::script(&mut transaction, probe).await?;
            }
        }
        transaction.commit().await?;
        Ok(is_new)
    }

    /// Deletes this inbox's records that are older than `age`, and returns how many. A duplicate
    /// that arrives after its record was deleted is handled again.
    pub async fn purge(&self, age: Duration) -> Result<u64, sqlx::Error> {
        let (until, mut total) = (now() - Span::from(age).millis(), 0);
        let mut connection = self.pool.acquire().await?;
        loop {
            match DB::change(&mut connection, DB::PURGE, &[&self.name], until).await? {
                0 => return Ok(total),
                deleted => total += deleted,
            }
        }
    }
}

impl<DB: Database> fmt::Debug for Inbox<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("name", &self.name).finish_non_exhaustive()
    }
}

fn now() -> i64 {
    Span::from(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()).millis()
}

mod dialect {
    use futures::{FutureExt, future::BoxFuture};
    use sqlx::{Database, Executor, MySql, Postgres, Result, Sqlite};

    /// A database that can hold an inbox: `Sqlite`, `Postgres` or `MySql`.
    // Texts are stored as bytes, so no collation folds their case.
    #[allow(missing_docs, reason = "its items are for the inbox alone")]
    pub trait Dialect: Database {
        const CREATE: &str;
        const RECORD: &str;
        const PURGE: &str;
        /// A statement that fails if the handler has ignored an error, after which a commit would
        /// silently roll back.
        const PROBE: Option<&str>;

        fn script<'c>(on: &'c mut Self::Connection, sql: &'static str)
        -> BoxFuture<'c, Result<()>>;

        /// Binds `texts` and then `time`, and returns how many rows were changed.
        fn change<'c>(
            on: &'c mut Self::Connection,
            sql: &'static str,
            texts: &[&str],
            time: i64,
        ) -> BoxFuture<'c, Result<u64>>;
    }

    macro_rules! dialect {
        ($database:ty, $create:expr, $record:expr, $purge:expr, $probe:expr) => {
            impl Dialect for $database {
                const CREATE: &str = $create;
                const RECORD: &str = $record;
                const PURGE: &str = $purge;
                const PROBE: Option<&str> = $probe;

                fn script<'c>(
                    on: &'c mut Self::Connection,
                    sql: &'static str,
                ) -> BoxFuture<'c, Result<()>> {
                    on.execute(sqlx::raw_sql(sql)).map(|done| done.map(drop)).boxed()
                }

                fn change<'c>(
                    on: &'c mut Self::Connection,
                    sql: &'static str,
                    texts: &[&str],
                    time: i64,
                ) -> BoxFuture<'c, Result<u64>> {
                    let bytes = texts.iter().map(|text| text.as_bytes().to_vec());
                    let query = bytes.fold(sqlx::query(sql), |query, bytes| query.bind(bytes));
                    on.execute(query.bind(time)).map(|done| Ok(done?.rows_affected())).boxed()
                }
            }
        };
    }

    /// SQLite accepts these PostgreSQL statements too.
    const CREATE: &str = "CREATE TABLE IF NOT EXISTS rowmq_inbox (inbox BYTEA NOT NULL, \
        message BYTEA NOT NULL, handled_at BIGINT NOT NULL, PRIMARY KEY (inbox, message)); \
        CREATE INDEX IF NOT EXISTS rowmq_inbox_by_age ON rowmq_inbox (inbox, handled_at)";
    const RECORD: &str = "INSERT INTO rowmq_inbox (inbox, message, handled_at) \
        VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
    const PURGE: &str = "DELETE FROM rowmq_inbox WHERE inbox = $1 AND message IN \
        (SELECT message FROM rowmq_inbox WHERE inbox = $1 AND handled_at <= $2 LIMIT 1000)";

    dialect!(Sqlite, CREATE, RECORD, PURGE, None);
    dialect!(Postgres, CREATE, RECORD, PURGE, Some("SELECT 1"));
    dialect!(
        MySql,
        "CREATE TABLE IF NOT EXISTS rowmq_inbox (inbox VARBINARY(255) NOT NULL, \
         message VARBINARY(2048) NOT NULL, handled_at BIGINT NOT NULL, \
         PRIMARY KEY (inbox, message), KEY rowmq_inbox_by_age (inbox, handled_at)) ENGINE = InnoDB",
        "INSERT IGNORE INTO rowmq_inbox (inbox, message, handled_at) VALUES (?, ?, ?)",
        "DELETE FROM rowmq_inbox WHERE inbox = ? AND handled_at <= ? LIMIT 1000",
        None
    );
}
