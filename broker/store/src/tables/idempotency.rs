//! Idempotency records: the results that a request with a repeated `Idempotency-Key` gets again.

use bytes::Bytes;
use rowmq_api::{MessageId, Span};
use rowmq_engine::Millis;

use crate::{
    Pending, Result, Session, TopicId,
    encoding::{decode, encode},
    sql::{LIST_VALUES, Row, Sql, Table, padded, placeholders, values},
};

pub(super) const IDEMPOTENCY: Table =
    Table { name: "rowmq_requests", key: "request", rest: "expires_at, content, ids" };

const RECORD_TTL: Span = Span::from_secs(3600);

/// Identifies one request of one caller.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct IdempotencyKey(Bytes);

impl IdempotencyKey {
    /// `digest` is a hash of the caller and its key. `topic` is `None` for a request that is not
    /// bound to one topic.
    pub fn new(topic: Option<TopicId>, digest: &[u8]) -> Self {
        Self([&topic.map_or(0, |topic| topic.0).to_be_bytes(), digest].concat().into())
    }
}

#[derive(Clone, Debug)]
pub struct IdempotencyRecord {
    /// A hash of what was published.
    pub content_hash: i64,
    pub ids: Vec<MessageId>,
}

/// Turns ids into the differences between them, which mostly take one byte each in postcard.
pub(super) fn to_deltas(ids: &[MessageId]) -> Vec<i64> {
    ids.iter().scan(0, |last, id| Some(id.0 - std::mem::replace(last, id.0))).collect()
}

pub(super) fn from_deltas(deltas: Vec<i64>) -> Vec<MessageId> {
    let add = |last: &mut i64, delta: i64| {
        *last = last.wrapping_add(delta);
        Some(MessageId(*last))
    };
    deltas.into_iter().scan(0, add).collect()
}

impl Session {
    pub fn queue_idempotency_records(
        &mut self,
        keys: &[IdempotencyKey],
    ) -> Pending<(IdempotencyKey, IdempotencyRecord)> {
        let sql = Sql::new(
            "SELECT request, content, ids FROM rowmq_requests WHERE request IN (?...)",
            vec![],
        );
        let read = |row: &mut Row| {
            let (key, content_hash) = (IdempotencyKey(row.bytes()?), row.int()?);
            Ok((
                key,
                IdempotencyRecord {
                    content_hash,
                    ids: from_deltas(decode("answer", row.slice()?)?),
                },
            ))
        };
        self.queue(sql.with_list(keys.iter().map(|key| key.0.clone())), read)
    }

    /// Guards that none of `keys` has a record.
    pub fn expect_no_idempotency_records(&mut self, keys: &[IdempotencyKey]) {
        for keys in keys.chunks(LIST_VALUES) {
            let keys = padded(keys.iter().map(|key| key.0.clone()));
            let clauses = format!("rowmq_requests WHERE request IN ({})", placeholders(keys.len()));
            self.expect_count(0, &clauses, keys);
        }
    }

    /// Fails with `Contended` if another broker has stored a record for one of the keys meanwhile.
    pub async fn insert_idempotency_records(
        &mut self,
        records: &[(IdempotencyKey, IdempotencyRecord)],
        now: Millis,
    ) -> Result<()> {
        let row = |(key, record): &(IdempotencyKey, IdempotencyRecord)| {
            let ids = encode("answer", &to_deltas(&record.ids))?;
            Ok(values![key.0.clone(), now + RECORD_TTL, record.content_hash, ids])
        };
        self.insert(&IDEMPOTENCY, records.iter().map(row).collect::<Result<_>>()?).await
    }
}
