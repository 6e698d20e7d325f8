//! Sends statements to MySQL, MariaDB and TiDB, several in one round trip.
//!
//! These servers can take several statements at once only as one text, and they stop at the first
//! that fails. A pipeline of prepared statements would go on to its `COMMIT`.

use std::{
    fmt::Write,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use futures::TryStreamExt;
use sqlx::{
    AssertSqlSafe, Either, Executor, MySqlConnection,
    mysql::{MySqlArguments, MySqlDatabaseError},
    query::Query,
};

use crate::{
    Error, Row, Value,
    request::{Kind, Reply, Request, SendError},
};

/// The server parses about this many bytes in hexadecimal digits in a microsecond. The large values
/// of a text go ahead of it as variables, if they would take longer to parse than a round trip takes.
const PARSED_BYTES_PER_MICRO: usize = 160;
const VARIABLES_FROM_BYTES: RangeInclusive<usize> = (16 << 10)..=(256 << 10);
const LARGE_VALUE_BYTES: usize = 512;
const MAX_VARIABLES: usize = 64;
/// The most bytes of small values in one text.
const MAX_INLINE_BYTES: usize = 32 << 10;

pub struct MySql {
    connection: MySqlConnection,
    /// The shortest time that a reply has taken.
    round_trip: Option<Duration>,
}

impl MySql {
    pub(crate) fn new(connection: MySqlConnection) -> Self {
        Self { connection, round_trip: None }
    }

    /// How many of the first `requests` can share a text. It is at least one.
    pub(crate) fn count_sharing(
        &self,
        requests: &[Request],
        statement_bytes: usize,
        is_tidb: bool,
    ) -> usize {
        let from = variables_from(self.round_trip);
        let count = count_sharing(requests, statement_bytes, from);
        // TiDB cuts such a variable to 256 KiB, and gives no error.
        if is_tidb { count_without_variables(&requests[..count], from) } else { count }
    }

    pub(crate) fn needs_variables(&self, requests: &[Request]) -> bool {
        !variables(requests, variables_from(self.round_trip)).is_empty()
    }

    pub(crate) async fn send(&mut self, requests: &[Request]) -> Result<Vec<Reply>, SendError> {
        let (variables, sent_at) =
            (variables(requests, variables_from(self.round_trip)), Instant::now());
        let replies = send(&mut self.connection, requests, variables).await?;
        self.round_trip = Some(sent_at.elapsed().min(self.round_trip.unwrap_or(Duration::MAX)));
        Ok(replies)
    }

    pub(crate) async fn close(self) {
        let _ = sqlx::Connection::close(self.connection).await;
    }
}

/// The size from which large values are worth a round trip of their own.
fn variables_from(round_trip: Option<Duration>) -> usize {
    let micros = usize::try_from(round_trip.unwrap_or_default().as_micros()).unwrap_or(usize::MAX);
    let bytes = micros.saturating_mul(PARSED_BYTES_PER_MICRO);
    bytes.clamp(*VARIABLES_FROM_BYTES.start(), *VARIABLES_FROM_BYTES.end())
}

fn is_large(value: &&Value) -> bool {
    value.wire_bytes() > LARGE_VALUE_BYTES
}

fn count_sharing(requests: &[Request], statement_bytes: usize, variables_from: usize) -> usize {
    let (mut templates, mut small, mut large, mut variables) = (0, 0, 0, 0);
    let fitting = requests.iter().take_while(|request| {
        let large_here = large_bytes(request);
        templates += request.text.len();
        small += request.value_bytes() - large_here;
        large += large_here;
        variables += request.values.iter().filter(is_large).count();
        let text = templates + 2 * (small + large.min(variables_from));
        small <= MAX_INLINE_BYTES
            && variables <= MAX_VARIABLES
            && text.max(large) <= statement_bytes
    });
    fitting.count().max(1)
}

/// How many of the first `requests` can be sent with no [`variables`]. It is at least one.
fn count_without_variables(requests: &[Request], variables_from: usize) -> usize {
    let mut large = 0;
    let fitting = requests.iter().take_while(|request| {
        large += large_bytes(request);
        large < variables_from
    });
    fitting.count().max(1)
}

fn large_bytes(request: &Request) -> usize {
    request.values.iter().filter(is_large).map(Value::wire_bytes).sum()
}

/// The values that are sent as variables, in a round trip of their own.
fn variables(requests: &[Request], from_bytes: usize) -> Vec<&Value> {
    let large = Vec::from_iter(requests.iter().flat_map(|it| &it.values).filter(is_large));
    let bytes: usize = large.iter().map(|value| value.wire_bytes()).sum();
    if requests.len() > 1 && bytes >= from_bytes { large } else { Vec::new() }
}

fn prepared<'q>(
    text: &str,
    values: impl IntoIterator<Item = &'q Value>,
) -> Query<'q, sqlx::MySql, MySqlArguments> {
    values.into_iter().fold(sqlx::query(AssertSqlSafe(text)), |query, value| match value {
        Value::Int(number) => query.bind(*number),
        Value::Bytes(bytes) => query.bind(&bytes[..]),
    })
}

/// A statement that sets the first `count` variables. Each keeps its value until it is set again.
fn set_variables(count: usize) -> String {
    let assignments = (0..count).map(|number| format!("@rowmq{number} = CAST(? AS BINARY)"));
    format!("SET {}", Vec::from_iter(assignments).join(", "))
}

async fn send(
    connection: &mut MySqlConnection,
    requests: &[Request],
    variables: Vec<&Value>,
) -> Result<Vec<Reply>, SendError> {
    let variable_count = variables.len();
    if variable_count > 0 {
        let set = prepared(&set_variables(variable_count), variables);
        connection.execute(set).await.map_err(|error| SendError::at(0, error.into()))?;
    }
    let mut results = match requests {
        [Request { kind, text, values }] if kind.is_worth_preparing() || kind.returns_rows() => {
            connection.fetch_many(prepared(text, values))
        }
        _ => {
            let text = as_one_text(requests, variable_count > 0);
            connection.fetch_many(sqlx::raw_sql(AssertSqlSafe(text)))
        }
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

/// Joins statements, and puts their values in place of the question marks. A value becomes a
/// variable, or only decimal or hexadecimal digits, so it cannot end its literal, whatever the server's settings.
fn as_one_text(requests: &[Request], has_variables: bool) -> String {
    let (mut text, mut variables) = (String::with_capacity(4096), 0..);
    for request in requests {
        text.push_str(if text.is_empty() { "" } else { ";" });
        let mut pieces = request.text.splitn(request.values.len() + 1, '?');
        text.extend(pieces.next());
        for (value, piece) in request.values.iter().zip(pieces) {
            match value {
                _ if has_variables && is_large(&value) => {
                    _ = write!(text, "@rowmq{}", variables.next().unwrap_or_default());
                }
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
        assert_eq!(as_one_text(&requests, false), "SET a = -7, b = x'273b203f5c', c = x'';COMMIT");
    }

    fn sized(size: usize) -> Request {
        Request::new(Kind::Execute, "?", values![Bytes::from(vec![0; size])])
    }

    #[test]
    fn large_values_become_variables_once_they_are_worth_a_round_trip() {
        let [near, far] = [50, 1000].map(|it| variables_from(Some(Duration::from_micros(it))));
        assert!(variables(&[1, 9000].map(sized), near).is_empty());
        let requests = [9000, 1, 9000].map(sized);
        assert_eq!([near, far].map(|from| variables(&requests, from).len()), [2, 0]);
        assert_eq!(as_one_text(&requests, true), "@rowmq0;x'00';@rowmq1");
    }

    #[test]
    fn statements_can_be_split_so_that_none_needs_a_variable() {
        let (requests, mut counts) = ([10, 600, 9000, 9000, 99_000, 10, 10].map(sized), vec![]);
        let mut rest = &requests[..];
        while !rest.is_empty() {
            let (sent, unsent) = rest.split_at(count_without_variables(rest, 16 << 10));
            assert!(variables(sent, 16 << 10).is_empty());
            counts.push(sent.len());
            rest = unsent;
        }
        assert_eq!(counts, [3, 1, 1, 2]);
    }

    #[test]
    fn statements_share_a_text_as_far_as_they_fit_into_a_packet() {
        let requests = [10, 60_000, 60_000, 10].map(sized);
        assert_eq!(
            [1 << 20, 100_000, 1000].map(|it| count_sharing(&requests, it, 16 << 10)),
            [4, 2, 1]
        );
        assert_eq!(count_sharing(&vec![sized(1000); 100], 1 << 20, 16 << 10), MAX_VARIABLES);
    }
}
