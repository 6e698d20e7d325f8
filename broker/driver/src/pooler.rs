//! Finding out whether a PostgreSQL address is that of a pooler in transaction mode.
//!
//! Such a pooler runs each transaction on any of its server connections. A named prepared statement
//! is then missing or, worse, is another client's statement of the same name.

use crate::{Result, postgres::Postgres};

/// A pooler that uses its connections round-robin may go unnoticed in one attempt.
const ATTEMPTS: usize = 3;

/// Whether two connections go through a pooler.
///
/// A server gives each connection a process of its own. The two connections take turns in a way
/// that makes a pooler break that rule, whether it is idle or busy, and in whichever order it hands
/// out its connections.
pub(crate) async fn detect(mut first: Postgres, mut second: Postgres) -> Result<bool> {
    let pids = (backend_pid(&mut first).await?, backend_pid(&mut second).await?);
    let mut is_shared = pids.0 == pids.1;
    for _ in 0..ATTEMPTS {
        // While `second` holds a process, `first` may have to take another process.
        second.run_script("BEGIN").await?;
        is_shared = is_shared
            || backend_pid(&mut second).await? != pids.1
            || backend_pid(&mut first).await? != pids.0;
        second.run_script("ROLLBACK").await?;
        // A pooler that prefers its most recently used connection gives `first` the process of
        // `second` here.
        is_shared = is_shared || backend_pid(&mut first).await? != pids.0;
    }
    first.close().await;
    second.close().await;
    Ok(is_shared)
}

async fn backend_pid(connection: &mut Postgres) -> Result<i64> {
    connection.query_number("SELECT pg_backend_pid()").await
}
