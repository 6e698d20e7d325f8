//! SQLite, whose calls block.
//!
//! Handing a statement to another thread and back takes longer than most statements do. So work
//! that runs many statements in a row moves to the [`Worker`] as a whole.

use std::{
    io,
    path::{Path, PathBuf},
    pin::Pin,
    sync::mpsc,
    thread,
    time::Duration,
};

use bytes::Bytes;
use percent_encoding::percent_decode_str;
use rusqlite::{
    OpenFlags, ToSql, params_from_iter,
    types::{ToSqlOutput, ValueRef},
};
use tokio::{runtime::Handle, task::spawn_blocking};

use crate::{
    Error, OpenError, Result, Row, Value,
    connection::PREPARED_STATEMENTS,
    request::{Kind, Reply, Request, SendError},
};

/// `synchronous = NORMAL` would lose confirmed commits when the power fails. The automatic
/// checkpoint only finishes what the store's own checkpoints have left.
const SETTINGS: &str = "PRAGMA page_size = 8192; PRAGMA journal_mode = WAL; \
    PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 4096; \
    PRAGMA journal_size_limit = 67108864";
/// How long to wait for another program's transaction.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

tokio::task_local! {
    /// Set only for work that runs on the [`Worker`].
    static MAY_BLOCK: ();
}

/// A thread whose work calls SQLite directly. It runs one piece of work at a time, because SQLite
/// has one writer. The thread ends when the `Worker` is dropped.
pub struct Worker(mpsc::Sender<Pin<Box<dyn Future<Output = ()> + Send>>>);

impl Worker {
    pub fn start() -> io::Result<Self> {
        let (runtime, (sender, queue)) = (Handle::current(), mpsc::channel());
        let run = move |work| runtime.block_on(MAY_BLOCK.scope((), work));
        thread::Builder::new()
            .name("sqlite".to_owned())
            .spawn(|| queue.into_iter().for_each(run))?;
        Ok(Self(sender))
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        // Sending fails only if a panic has ended the thread. The work is then dropped, which wakes
        // whoever waits for its result.
        let _ = self.0.send(Box::pin(work));
    }
}

async fn on_blocking_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    spawn_blocking(work).await.map_err(|error| Error::Unavailable(error.to_string()))
}

/// The file that a `sqlite:` URL names.
pub(crate) fn file_from_url(url: &str) -> Result<PathBuf, OpenError> {
    if url.contains(":memory:") || url.contains("mode=memory") {
        return Err(OpenError::Url("names a database in memory, which would lose messages"));
    }
    let rest = url.trim_start_matches("sqlite://").trim_start_matches("sqlite:");
    let (path, options) = rest.split_once('?').unwrap_or((rest, ""));
    // Accept the options that only ask for the default, because URLs from other programs often have
    // them.
    if !options.split('&').all(|it| ["", "mode=rw", "mode=rwc", "cache=private"].contains(&it)) {
        return Err(OpenError::Url("has an unknown option"));
    }
    match percent_decode_str(path).decode_utf8() {
        Ok(path) if !path.is_empty() => Ok(PathBuf::from(&*path)),
        _ => Err(OpenError::Url("names no file")),
    }
}

/// A connection. It is `None` while a blocking thread has it, and stays `None` if the caller is
/// cancelled meanwhile.
pub struct Sqlite(Option<rusqlite::Connection>);

impl Sqlite {
    pub async fn open(file: &Path) -> Result<Self> {
        // SQLite would read a relative name that starts with "file:" as a URL with options.
        let file = Path::new(".").join(file);
        let open = || -> rusqlite::Result<_> {
            let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
                | OpenFlags::SQLITE_OPEN_CREATE
                | OpenFlags::SQLITE_OPEN_NO_MUTEX;
            let connection = rusqlite::Connection::open_with_flags(file, flags)?;
            connection.set_prepared_statement_cache_capacity(PREPARED_STATEMENTS);
            connection.busy_timeout(BUSY_TIMEOUT)?;
            connection.execute_batch(SETTINGS)?;
            Ok(Self(Some(connection)))
        };
        // Whatever the reason, a failure to open the file counts as `Unavailable`.
        on_blocking_thread(open).await?.map_err(|error| Error::Unavailable(error.to_string()))
    }

    pub async fn send(&mut self, requests: &[Request]) -> Result<Vec<Reply>, SendError> {
        let lost = || SendError::lost(Error::connection_lost());
        if MAY_BLOCK.try_with(|()| ()).is_ok() {
            return run_all(self.0.as_ref().ok_or_else(lost)?, requests);
        }
        let (connection, requests) = (self.0.take().ok_or_else(lost)?, requests.to_vec());
        let work = move || {
            let replies = run_all(&connection, &requests);
            (connection, replies)
        };
        let (connection, replies) = on_blocking_thread(work).await.map_err(SendError::lost)?;
        self.0 = Some(connection);
        replies
    }

    /// Closes on a blocking thread, because the last connection copies the write-ahead log into the
    /// database file.
    pub async fn close(self) {
        let _ = on_blocking_thread(|| drop(self)).await;
    }
}

fn run_all(
    connection: &rusqlite::Connection,
    requests: &[Request],
) -> Result<Vec<Reply>, SendError> {
    let run =
        |(index, request)| run(connection, request).map_err(|it| SendError::at(index, it.into()));
    requests.iter().enumerate().map(run).collect()
}

fn run(connection: &rusqlite::Connection, request: &Request) -> rusqlite::Result<Reply> {
    let Request { kind, text, values } = request;
    let mut reply = Reply::default();
    match kind {
        Kind::Script => connection.execute_batch(text)?,
        _ if !kind.returns_rows() => {
            reply.rows_affected =
                connection.prepare_cached(text)?.execute(params_from_iter(values))? as u64;
        }
        _ => {
            let mut statement = connection.prepare_cached(text)?;
            let width = statement.column_count();
            let mut rows = statement.query(params_from_iter(values))?;
            while let Some(row) = rows.next()? {
                let columns = (0..width).map(|column| row.get_ref(column).map(to_value));
                reply.rows.push(Row::from_values(columns.collect::<rusqlite::Result<_>>()?));
            }
        }
    }
    Ok(reply)
}

/// No statement selects a fraction or a NULL. If one appears, it becomes empty bytes, which fail to
/// be read as a number.
fn to_value(value: ValueRef) -> Value {
    match value {
        ValueRef::Integer(number) => Value::Int(number),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Bytes::copy_from_slice(bytes).into(),
        ValueRef::Real(_) | ValueRef::Null => Bytes::new().into(),
    }
}

impl ToSql for Value {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(ToSqlOutput::Borrowed(match self {
            Self::Int(number) => ValueRef::Integer(*number),
            Self::Bytes(bytes) => ValueRef::Blob(bytes),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_names_a_file_in_any_of_the_usual_ways() {
        for (url, file) in [
            ("sqlite://rowmq.db", "rowmq.db"),
            ("sqlite:rowmq.db?mode=rwc", "rowmq.db"),
            ("sqlite:///data/my%20queue%3F.db", "/data/my queue?.db"),
        ] {
            assert_eq!(file_from_url(url).unwrap(), Path::new(file));
        }
        assert!(file_from_url("sqlite://rowmq.db?mode=ro").is_err());
    }
}
