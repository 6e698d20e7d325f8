//! Messages on their way into a round.

use rowmq_api::{Code, Invalid, Name, Problem, Span, TopicSpec};
use rowmq_engine::{Millis, Verdict};
use rowmq_store::{Catalog, Record};

use crate::job::Claim;

/// Messages that are stored together or not at all. They have passed every check that needs no topic.
#[derive(Debug)]
pub struct Publication {
    pub occasion: Occasion,
    pub topics: Vec<Destination>,
    pub messages: Vec<Outgoing>,
    pub idempotency: Option<Idempotency>,
    /// The token that it was authorised for, unless its caller needs none.
    pub token: Option<Name>,
}

impl Publication {
    /// While a publication waits for its round, its token may lose a topic, as when another owner
    /// takes the topic's name.
    pub fn check_token(&self, catalog: &Catalog) -> Result<(), Problem> {
        let Some(token) = self.token.as_ref().and_then(|name| catalog.tokens.get(name)) else {
            return Ok(());
        };
        let lost = self.topics.iter().find(|topic| !token.spec.publish.contains(&topic.name));
        lost.map_or(Ok(()), |topic| {
            let detail = format!("token {} may no longer publish to {}", token.name, topic.name);
            Err(Problem::new(Code::Forbidden, detail))
        })
    }
}

/// What else commits with a publication.
#[derive(Debug)]
pub enum Occasion {
    Plain,
    /// The messages wait for a decision. The answer's first id is their transaction's.
    Prepare(CheckBacks),
    /// The claims, no two of them equal, must all be held. The job's target is their group.
    Ack {
        claims: Vec<Claim>,
        verdict: Verdict,
    },
    /// These rows of the outbox must all be there, and are deleted.
    Outbox(Vec<i64>),
}

/// Who is asked about a transaction that stays undecided, and when.
#[derive(Debug)]
pub struct CheckBacks {
    pub producer: Name,
    pub after: Span,
    pub interval: Span,
    pub most: u32,
}

#[derive(Debug)]
pub struct Destination {
    pub name: Name,
    /// The size of the largest body for this topic, and its path in the request.
    pub largest_body: (usize, String),
}

impl Destination {
    pub fn check_size(&self, spec: &TopicSpec) -> Result<(), Problem> {
        check_size(spec, self.largest_body.0, &self.largest_body.1)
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

#[derive(Debug)]
pub struct Outgoing {
    /// Its place among the publication's `topics`.
    pub topic: usize,
    pub record: Record,
    pub timing: Timing,
    /// A hash of its `dedupId`.
    pub dedup: Option<[u8; 32]>,
    /// How long that is remembered, instead of the topic's `dedupWindow`.
    pub dedup_for: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    Now,
    After(Span),
    At(Millis),
}

impl Timing {
    /// When the message falls due, unless that is now.
    pub fn due_at(self, now: Millis) -> Option<Millis> {
        match self {
            Self::Now | Self::After(Span::ZERO) => None,
            // `now` is rounded down, so a whole delay ends one millisecond later.
            Self::After(delay) => Some(now + delay.millis() + 1),
            Self::At(time) => (time > now).then_some(time),
        }
    }

    /// A delay and a time, each 0 unless it applies.
    pub fn columns(self) -> (Millis, Millis) {
        match self {
            Self::Now => (0, 0),
            Self::After(delay) => (delay.millis(), 0),
            Self::At(time) => (0, time),
        }
    }

    pub fn of_columns(delay: Millis, time: Millis) -> Self {
        if delay > 0 { Self::After(Span::from_millis(delay)) } else { Self::At(time) }
    }
}

#[derive(Debug)]
pub struct Idempotency {
    /// Of the caller and its key.
    pub digest: [u8; 32],
    /// A hash of the messages.
    pub content: i64,
}
