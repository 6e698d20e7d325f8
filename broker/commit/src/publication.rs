//! The content of a publish job.

use rowmq_api::{Code, Invalid, Name, Origin, Problem, Span, TopicSpec};
use rowmq_engine::{Millis, Verdict};
use rowmq_store::{OutboxId, Record, TokenHash};

use crate::job::DecodedReceipt;

/// Messages that are stored together or not at all. They have passed every check that does not need
/// the topic's spec.
#[derive(Clone, Debug)]
pub struct Publication {
    pub kind: PublishKind,
    pub topics: Vec<Destination>,
    pub messages: Vec<OutgoingMessage>,
    pub idempotency: Option<Idempotency>,
    /// The sender that the records name.
    pub origin: Origin,
    /// See [`Work::token`](crate::Work::token).
    pub token: Option<TokenHash>,
}

/// The kind of a publish, with what must commit together with its messages.
#[derive(Clone, Debug)]
pub enum PublishKind {
    Plain,
    /// Prepares a producer transaction. The first id of the result is the transaction's id.
    Prepare(CheckBacks),
    /// Acks deliveries and publishes, atomically. The receipts must be distinct, and all must be
    /// held. The job's target is their group.
    Ack {
        receipts: Vec<DecodedReceipt>,
        verdict: Verdict,
    },
    /// Publishes these rows of the outbox and deletes them. All of the rows must still exist.
    Outbox(Vec<OutboxId>),
}

/// Which producer is asked about an undecided transaction, when, and how often.
#[derive(Clone, Debug)]
pub struct CheckBacks {
    pub producer: Name,
    pub after: Span,
    pub interval: Span,
    pub max_checks: u32,
}

/// A topic of a [`Publication`].
#[derive(Clone, Debug)]
pub struct Destination {
    pub name: Name,
    pub largest_body: LargestBody,
}

/// The largest message body that a request sends to one topic.
#[derive(Clone, Debug, Default)]
pub struct LargestBody {
    pub size: usize,
    /// The body's path in the request, for the error message.
    pub field: String,
}

impl Destination {
    pub fn check_size(&self, spec: &TopicSpec) -> Result<(), Problem> {
        check_size(spec, self.largest_body.size, &self.largest_body.field)
    }
}

pub fn check_size(spec: &TopicSpec, size: usize, field: &str) -> Result<(), Problem> {
    let limit = spec.max_message_bytes;
    if size <= limit as usize {
        return Ok(());
    }
    let reason =
        format!("is {size} bytes long; send at most {limit}, or raise the topic's maxMessageBytes");
    Err(Problem::of_field(Code::TooLarge, Invalid::new(field, reason)))
}

#[derive(Clone, Debug)]
pub struct OutgoingMessage {
    /// The index of the message's topic in [`Publication::topics`].
    pub topic: usize,
    pub record: Record,
    pub timing: Timing,
    /// A hash of the message's `dedupId`.
    pub dedup: Option<[u8; 32]>,
    /// How long the dedup record is kept. Overrides the topic's `dedupWindow`.
    pub dedup_window: Option<Span>,
}

/// When a message may be delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    Now,
    After(Span),
    At(Millis),
}

impl Timing {
    /// When the message is due. `None` if it is due at once.
    pub fn due_at(self, now: Millis) -> Option<Millis> {
        match self {
            Self::Now | Self::After(Span::ZERO) => None,
            // `now` is rounded down, so add a millisecond. Otherwise the message could be early.
            Self::After(delay) => Some(now + delay + Span::MILLISECOND),
            Self::At(time) => (time > now).then_some(time),
        }
    }

    /// The delay and the time as they are stored. Each is zero unless it applies.
    pub fn columns(self) -> (Span, Millis) {
        match self {
            Self::Now => (Span::ZERO, Millis(0)),
            Self::After(delay) => (delay, Millis(0)),
            Self::At(time) => (Span::ZERO, time),
        }
    }

    pub fn from_columns(delay: Span, time: Millis) -> Self {
        if delay > Span::ZERO { Self::After(delay) } else { Self::At(time) }
    }
}

/// Lets a retry of a publish be recognised.
#[derive(Clone, Debug)]
pub struct Idempotency {
    /// A hash of the caller and its idempotency key.
    pub digest: [u8; 32],
    /// A hash of the messages.
    pub content_hash: i64,
}
