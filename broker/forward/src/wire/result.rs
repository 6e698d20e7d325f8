//! Results as they are sent. Lengths of time are in milliseconds.

use rowmq_api::{Code, MessageId, Name, Problem, Span};
use rowmq_commit::{DecodedReceipt, JobResult, LeasedMessage};
use rowmq_engine::{Granted, KeyHash, Millis, PendingMessage};
use rowmq_store::StoredMessage;
use serde::{Deserialize, Serialize};

use super::parts::{WireReceipt, WireRecord};

#[derive(Serialize, Deserialize)]
pub(crate) enum WireReply<'a> {
    Done {
        ids: Vec<i64>,
        stale: Vec<WireReceipt>,
        /// Each run of messages from one topic.
        #[serde(borrow)]
        messages: Vec<(Name, Vec<WireLeased<'a>>)>,
        lease: Option<i64>,
        must_join: bool,
    },
    Refused {
        code: Code,
        detail: &'a str,
        field: Option<&'a str>,
    },
}

impl<'a> WireReply<'a> {
    pub fn new(reply: &'a Result<JobResult, Problem>) -> Self {
        match reply {
            // No work that is forwarded fills in the last two fields.
            Ok(JobResult { ids, stale, messages, lease, must_join, replayed: _, last_lane: _ }) => {
                let runs = messages.chunk_by(|one, next| one.topic == next.topic);
                let run = |run: &'a [LeasedMessage]| {
                    (run[0].topic.clone(), run.iter().map(WireLeased::new).collect())
                };
                Self::Done {
                    ids: ids.iter().map(|id| id.0).collect(),
                    stale: WireReceipt::list(stale),
                    messages: runs.map(run).collect(),
                    lease: lease.map(Span::millis),
                    must_join: *must_join,
                }
            }
            Err(Problem { code, detail, field, .. }) => {
                Self::Refused { code: *code, detail, field: field.as_deref() }
            }
        }
    }

    /// `None` if the reply is malformed.
    pub fn decode(self) -> Option<Result<JobResult, Problem>> {
        Some(match self {
            Self::Done { ids, stale, messages, lease, must_join } => {
                let run = |(topic, run): (Name, Vec<WireLeased<'a>>)| {
                    run.into_iter().map(move |leased| leased.decode(topic.clone()))
                };
                Ok(JobResult {
                    ids: ids.into_iter().map(MessageId).collect(),
                    stale: WireReceipt::decode_list(stale),
                    messages: messages.into_iter().flat_map(run).collect::<Option<_>>()?,
                    lease: lease.map(Span::from_millis),
                    must_join,
                    ..JobResult::default()
                })
            }
            Self::Refused { code, detail, field } => {
                let mut problem = Problem::new(code, detail);
                problem.field = field.map(str::to_owned);
                Err(problem)
            }
        })
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WireLeased<'a> {
    receipt: WireReceipt,
    pending: PendingMessage,
    key: Option<KeyHash>,
    timeout: Option<i64>,
    id: i64,
    published_at: Millis,
    #[serde(borrow)]
    record: WireRecord<'a>,
}

impl<'a> WireLeased<'a> {
    fn new(leased: &'a LeasedMessage) -> Self {
        let StoredMessage { id, published_at, record } = &leased.message;
        Self {
            receipt: WireReceipt::new(leased.receipt()),
            pending: leased.granted.message,
            key: leased.granted.key,
            timeout: leased.granted.timeout.map(Span::millis),
            id: id.0,
            published_at: *published_at,
            record: WireRecord::new(record),
        }
    }

    fn decode(self, topic: Name) -> Option<LeasedMessage> {
        let Self { receipt, pending, key, timeout, id, published_at, record } = self;
        let DecodedReceipt { cursor, delivery_id } = receipt.decode();
        let timeout = timeout.map(Span::from_millis);
        Some(LeasedMessage {
            topic,
            cursor,
            granted: Granted { delivery_id, message: pending, key, timeout },
            message: StoredMessage { id: MessageId(id), published_at, record: record.decode()? },
        })
    }
}
