//! Finding out whether a PostgreSQL address is that of a pooler in transaction mode.
//!
//! Such a pooler runs each transaction on any of its connections. A named statement is then missing,
//! or worse, is another client's of the same name.

use sqlx::{Connection, Executor, PgConnection, Row, raw_sql};

use crate::Result;

/// A pooler that takes its connections in turn may hide for one round.
const ROUNDS: usize = 3;

/// A server gives each connection one process of its own. Has the two take turns so that a pooler,
/// whether it is idle or busy and in whichever order it hands out its connections, breaks that rule.
pub(super) async fn is_between(mut one: PgConnection, mut other: PgConnection) -> Result<bool> {
    let own = (process(&mut one).await?, process(&mut other).await?);
    let mut is_shared = own.0 == own.1;
    for _ in 0..ROUNDS {
        // While `other` holds a process, `one` may have to take another.
        other.execute("BEGIN").await?;
        is_shared =
            is_shared || process(&mut other).await? != own.1 || process(&mut one).await? != own.0;
        other.execute("ROLLBACK").await?;
        // A pooler that prefers its most recently used connection now gives `one` that of `other`.
        is_shared = is_shared || process(&mut one).await? != own.0;
    }
    one.close().await?;
    other.close().await?;
    Ok(is_shared)
}

async fn process(connection: &mut PgConnection) -> Result<i32> {
    Ok(connection.fetch_one(raw_sql("SELECT pg_backend_pid()")).await?.try_get(0)?)
}
