//! Sends statements to MySQL, MariaDB and TiDB, several in one round trip.
//!
//! These servers can take several statements at once only as one text, and they stop at the first
//! that fails. A pipeline of prepared statements would go on to its `COMMIT`.

use std::fmt::Write;

use futures::TryStreamExt;
use sqlx::{AssertSqlSafe, Either, Executor, MySqlConnection, mysql::MySqlDatabaseError};

use crate::{
    Error, Row, Value,
    request::{Kind, Reply, Request, SendError},
};

/// The most bytes of values that are written into one text. The text has two characters for each
/// byte, so above this size a round trip for each statement is cheaper.
const MAX_INLINE_BYTES: usize = 256 << 10;

/// How many of the first `requests` can share a round trip. It is at least one.
pub(crate) fn count_sharing(requests: &[Request], statement_bytes: usize) -> usize {
    let (mut value_bytes, mut text_bytes) = (0, 0);
    let fitting = requests.iter().take_while(|request| {
        value_bytes += request.value_bytes();
        text_bytes += request.text.len() + 2 * request.value_bytes();
        value_bytes <= MAX_INLINE_BYTES && text_bytes <= statement_bytes
    });
    fitting.count().max(1)
}

pub(crate) async fn send(
    connection: &mut MySqlConnection,
    requests: &[Request],
) -> Result<Vec<Reply>, SendError> {
    let mut results = match requests {
        [Request { kind, text, values }] if kind.is_worth_preparing() || kind.returns_rows() => {
            let query = sqlx::query(AssertSqlSafe(&**text));
            connection.fetch_many(values.iter().fold(query, |query, value| match value {
                Value::Int(number) => query.bind(*number),
                Value::Bytes(bytes) => query.bind(&bytes[..]),
            }))
        }
        _ => connection.fetch_many(sqlx::raw_sql(AssertSqlSafe(as_one_text(requests)))),
    };
    let (mut replies, mut rows) = (Vec::new(), Vec::new());
    loop {
        match results.try_next().await {
            Ok(Some(Either::Right(row))) => rows.push(Row::from_mysql(row)),
            Ok(Some(Either::Left(done))) => {
                let rows = std::mem::take(&mut rows);
                replies.push(Reply { rows, rows_affected: done.rows_affected() });
            }
            Ok(None) => break,
            Err(error) => return Err(classify(error, requests, replies.len())),
        }
    }
    // A script has a reply for each of its statements.
    if matches!(requests, [Request { kind: Kind::Script, .. }]) {
        replies.resize_with(1, Reply::default);
    }
    if replies.len() != requests.len() {
        return Err(SendError::lost(Error::Unavailable(
            "the server has left out a reply".to_owned(),
        )));
    }
    Ok(replies)
}

/// Joins statements, and puts their values in place of the question marks. A value becomes only
/// decimal or hexadecimal digits, so it cannot end its literal, whatever the server's settings.
fn as_one_text(requests: &[Request]) -> String {
    let size = requests.iter().map(|it| it.text.len() + 2 * it.value_bytes() + 1).sum();
    let mut text = String::with_capacity(size);
    for request in requests {
        text.push_str(if text.is_empty() { "" } else { ";" });
        let mut pieces = request.text.splitn(request.values.len() + 1, '?');
        text.extend(pieces.next());
        for (value, piece) in request.values.iter().zip(pieces) {
            match value {
                Value::Int(number) => _ = write!(text, "{number}"),
                Value::Bytes(bytes) => push_literal(&mut text, bytes),
            }
            text.push_str(piece);
        }
    }
    text
}

fn push_literal(text: &mut String, bytes: &[u8]) {
    let mut digits = [0; 1024];
    text.push_str("x'");
    for chunk in bytes.chunks(digits.len() / 2) {
        let digits = &mut digits[..2 * chunk.len()];
        // Neither call can fail: the lengths fit, and the digits are ASCII.
        let _ = hex::encode_to_slice(chunk, digits);
        text.push_str(str::from_utf8(digits).unwrap_or_default());
    }
    text.push('\'');
}

/// Classifies the error of the request at `index`.
fn classify(error: sqlx::Error, requests: &[Request], index: usize) -> SendError {
    /// A failed guard overflows a `BIGINT`.
    const OUT_OF_RANGE: u16 = 1690;
    /// TiDB gives only this code when it has retried a lock too often.
    const UNKNOWN: u16 = 1105;
    let cause =
        error.as_database_error().and_then(|it| it.try_downcast_ref::<MySqlDatabaseError>());
    let Some((number, message)) = cause.map(|it| (it.number(), it.message().to_owned())) else {
        return SendError::lost(error.into());
    };
    match (number, requests.get(index).map(|request| request.kind)) {
        (OUT_OF_RANGE, Some(Kind::Guard)) => SendError::at(index, Error::Stale),
        // Before the commit it is safe to run the transaction again. After a commit it would not be.
        (UNKNOWN, Some(Kind::Execute | Kind::Query)) => {
            SendError::at(index, Error::Contended(message))
        }
        // The connection is ending, or a proxy has lost its server, however far that server got.
        (1053 | 1152..=1161 | 1927 | 2000..=2999 | 4031, _) => {
            SendError::lost(Error::Unavailable(message))
        }
        _ => SendError::at(index, error.into()),
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::values;

    #[test]
    fn values_become_digits() {
        let requests = [
            Request::new(Kind::Execute, "SET a = ?, b = ?, c = ?", values![-7, "'; ?\\", ""]),
            Request::new(Kind::Commit, "COMMIT", vec![]),
        ];
        assert_eq!(as_one_text(&requests), "SET a = -7, b = x'273b203f5c', c = x'';COMMIT");
    }

    #[test]
    fn a_large_statement_is_sent_alone() {
        let sized = |size| Request::new(Kind::Execute, "?", values![Bytes::from(vec![0; size])]);
        let requests = [10, 10, MAX_INLINE_BYTES, 1000, 1000].map(sized);
        assert_eq!([0, 2, 3].map(|from| count_sharing(&requests[from..], 1 << 20)), [2, 1, 2]);
        assert_eq!(count_sharing(&requests[3..], 3000), 1, "the text must fit into a packet");
    }
}
