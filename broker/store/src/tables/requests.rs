//! The answers that an `Idempotency-Key` repeats.

use std::collections::HashMap;

use bytes::Bytes;
use rowmq_api::MessageId;
use rowmq_engine::Millis;

use crate::{
    Result, Session,
    encoding::{pack, unpack},
    sql::{Row, Sql, Table, values},
};

pub(super) const REQUESTS: Table =
    Table { name: "rowmq_requests", key: "request", rest: "expires_at, content, ids" };

const KEPT_FOR: Millis = 3_600_000;

/// Names one request to one topic, or with a topic id of 0 to no topic in particular.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RequestKey(Bytes);

impl RequestKey {
    /// `digest` stands for the caller and its key.
    pub fn new(topic_id: i64, digest: &[u8]) -> Self {
        Self([&topic_id.to_be_bytes(), digest].concat().into())
    }
}

#[derive(Clone, Debug)]
pub struct Answered {
    /// A hash of what was published.
    pub content: i64,
    pub ids: Vec<MessageId>,
}

/// Ids are stored as differences, which mostly take one byte.
pub(super) fn differences(ids: &[MessageId]) -> Vec<i64> {
    ids.iter().scan(0, |last, id| Some(id.0 - std::mem::replace(last, id.0))).collect()
}

pub(super) fn sums(differences: Vec<i64>) -> Vec<MessageId> {
    let add = |last: &mut i64, difference: i64| {
        *last = last.wrapping_add(difference);
        Some(MessageId(*last))
    };
    differences.into_iter().scan(0, add).collect()
}

impl Session {
    pub async fn answered(
        &mut self,
        keys: Vec<RequestKey>,
    ) -> Result<HashMap<RequestKey, Answered>> {
        let sql = Sql::new(
            "SELECT request, content, ids FROM rowmq_requests WHERE request IN (?...)",
            vec![],
        );
        let read = |row: &mut Row| {
            let (key, content) = (RequestKey(row.bytes()?), row.int()?);
            Ok((key, Answered { content, ids: sums(unpack("answer", row.slice()?)?) }))
        };
        let sql = sql.list(keys.into_iter().map(|key| key.0));
        Ok(self.query(sql, read).await?.into_iter().collect())
    }

    /// Fails as contended if another broker has answered one of the requests meanwhile.
    pub async fn remember(
        &mut self,
        answers: &[(RequestKey, Answered)],
        now: Millis,
    ) -> Result<()> {
        let row = |(key, answer): &(RequestKey, Answered)| {
            let ids = pack("answer", &differences(&answer.ids))?;
            Ok(values![key.0.clone(), now + KEPT_FOR, answer.content, ids])
        };
        self.insert(&REQUESTS, answers.iter().map(row).collect::<Result<_>>()?).await
    }
}
