//! Jobs as they are sent. Lengths of time are in milliseconds, unless their names say otherwise.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rowmq_api::{MessageId, Name, Origin, Span, limits};
use rowmq_commit::{
    Destination, Idempotency, LargestBody, OutgoingMessage, Publication, PublishKind,
    ReceiveRequest, SettleById, Target, Timing, Work,
};
use rowmq_engine::{Millis, Verdict};
use rowmq_store::TokenHash;
use serde::{Deserialize, Serialize};

use super::parts::{WireReceipt, WireRecord};

#[derive(Serialize, Deserialize)]
pub(crate) enum WireTarget {
    Topic(Name),
    Group(Name),
}

impl WireTarget {
    pub fn new(target: &Target) -> Option<Self> {
        match target {
            Target::Topic(name) => Some(Self::Topic(name.clone())),
            Target::Group(name) => Some(Self::Group(name.clone())),
            Target::Producer(_) => None,
        }
    }

    pub fn decode(self) -> Target {
        match self {
            Self::Topic(name) => Target::Topic(name),
            Self::Group(name) => Target::Group(name),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum WireWork<'a> {
    Publish(#[serde(borrow)] WirePublication<'a>),
    Receive(WireReceive),
    Settle(Vec<WireReceipt>, WireVerdict<'a>, Option<TokenHash>),
    SettleById {
        consumer: Name,
        topics: Vec<Name>,
        verdicts: Vec<(i64, WireVerdict<'a>)>,
        sequential: bool,
    },
    Deregister(Name),
    Retire(Name),
}

impl<'a> WireWork<'a> {
    /// `None` for a kind of work that is not forwarded.
    pub fn new(work: &'a Work, now: Instant) -> Option<Self> {
        Some(match work {
            Work::Publish(publication) => Self::Publish(WirePublication::new(publication)?),
            Work::Receive(receive) => Self::Receive(WireReceive::new(receive, now)),
            Work::Settle { receipts, verdict, token } => {
                Self::Settle(WireReceipt::list(receipts), WireVerdict::new(verdict), *token)
            }
            Work::SettleById(request) => {
                let SettleById { consumer, topics, verdicts, sequential } = &**request;
                Self::SettleById {
                    consumer: consumer.clone(),
                    topics: topics.clone(),
                    verdicts: verdicts
                        .iter()
                        .map(|(id, it)| (id.0, WireVerdict::new(it)))
                        .collect(),
                    sequential: *sequential,
                }
            }
            Work::Deregister(consumer) => Self::Deregister(consumer.clone()),
            Work::Retire(consumer) => Self::Retire(consumer.clone()),
            _ => return None,
        })
    }

    /// `None` if the work is malformed.
    pub fn decode(self, now: Instant) -> Option<Work> {
        Some(match self {
            Self::Publish(publication) => Work::Publish(Arc::new(publication.decode()?)),
            Self::Receive(receive) => Work::Receive(receive.decode(now)),
            Self::Settle(receipts, verdict, token) => Work::Settle {
                receipts: WireReceipt::decode_list(receipts),
                verdict: verdict.decode(),
                token,
            },
            Self::SettleById { consumer, topics, verdicts, sequential } => {
                let verdicts = verdicts.into_iter().map(|(id, it)| (MessageId(id), it.decode()));
                let verdicts = verdicts.collect();
                Work::SettleById(Arc::new(SettleById { consumer, topics, verdicts, sequential }))
            }
            Self::Deregister(consumer) => Work::Deregister(consumer),
            Self::Retire(consumer) => Work::Retire(consumer),
        })
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WirePublication<'a> {
    /// The deliveries that are acked in the same commit.
    #[serde(borrow)]
    ack: Option<(Vec<WireReceipt>, WireVerdict<'a>)>,
    /// Each topic, with the size and the field of its largest body.
    topics: Vec<(Name, usize, &'a str)>,
    messages: Vec<WireMessage<'a>>,
    idempotency: Option<([u8; 32], i64)>,
    /// The names of the token and of the client.
    origin: (Option<Name>, Option<Name>),
    token: Option<TokenHash>,
}

impl<'a> WirePublication<'a> {
    fn new(publication: &'a Publication) -> Option<Self> {
        let Publication { kind, topics, messages, idempotency, origin, token } = publication;
        let ack = match kind {
            PublishKind::Plain => None,
            PublishKind::Ack { receipts, verdict } => {
                Some((WireReceipt::list(receipts), WireVerdict::new(verdict)))
            }
            PublishKind::Prepare(_) | PublishKind::Outbox(_) => return None,
        };
        let topic = |Destination { name, largest_body }: &'a Destination| {
            (name.clone(), largest_body.size, largest_body.field.as_str())
        };
        Some(Self {
            ack,
            topics: topics.iter().map(topic).collect(),
            messages: messages.iter().map(WireMessage::new).collect(),
            idempotency: idempotency.as_ref().map(|it| (it.digest, it.content_hash)),
            origin: (origin.token.clone(), origin.client.clone()),
            token: *token,
        })
    }

    fn decode(self) -> Option<Publication> {
        let Self { ack, topics, messages, idempotency, origin, token } = self;
        let kind = ack.map_or(PublishKind::Plain, |(receipts, verdict)| PublishKind::Ack {
            receipts: WireReceipt::decode_list(receipts),
            verdict: verdict.decode(),
        });
        let messages = messages.into_iter().map(|message| message.decode(topics.len()));
        let messages = messages.collect::<Option<_>>()?;
        let topic = |(name, size, field): (Name, usize, &str)| Destination {
            name,
            largest_body: LargestBody { size, field: field.to_owned() },
        };
        let topics = topics.into_iter().map(topic).collect();
        let idempotency =
            idempotency.map(|(digest, content_hash)| Idempotency { digest, content_hash });
        let origin = Origin::new(origin.0, origin.1);
        Some(Publication { kind, topics, messages, idempotency, origin, token })
    }
}

#[derive(Serialize, Deserialize)]
struct WireMessage<'a> {
    topic: usize,
    #[serde(borrow)]
    record: WireRecord<'a>,
    timing: WireTiming,
    dedup: Option<[u8; 32]>,
    dedup_window: Option<i64>,
}

#[derive(Serialize, Deserialize)]
enum WireTiming {
    Now,
    After(i64),
    At(Millis),
}

impl<'a> WireMessage<'a> {
    fn new(message: &'a OutgoingMessage) -> Self {
        let OutgoingMessage { topic, record, timing, dedup, dedup_window } = message;
        let timing = match *timing {
            Timing::Now => WireTiming::Now,
            Timing::After(delay) => WireTiming::After(delay.millis()),
            Timing::At(time) => WireTiming::At(time),
        };
        let (record, dedup_window) = (WireRecord::new(record), dedup_window.map(Span::millis));
        Self { topic: *topic, record, timing, dedup: *dedup, dedup_window }
    }

    fn decode(self, topics: usize) -> Option<OutgoingMessage> {
        let Self { topic, record, timing, dedup, dedup_window } = self;
        let timing = match timing {
            WireTiming::Now => Timing::Now,
            WireTiming::After(delay) => Timing::After(Span::from_millis(delay)),
            WireTiming::At(time) => Timing::At(time),
        };
        let (record, dedup_window) = (record.decode()?, dedup_window.map(Span::from_millis));
        (topic < topics).then_some(OutgoingMessage { topic, record, timing, dedup, dedup_window })
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct WireReceive {
    consumer: Option<Name>,
    max: u32,
    lease: Option<i64>,
    topics: Vec<Name>,
    acks: Vec<WireReceipt>,
    /// What is left of the wait. Two brokers share no clock, so the wait's end cannot be sent.
    wait_nanos: u64,
    sequential: bool,
    token: Option<TokenHash>,
}

impl WireReceive {
    fn new(receive: &ReceiveRequest, now: Instant) -> Self {
        let ReceiveRequest { consumer, max, lease, topics, acks, wait_until, sequential, token } =
            receive;
        Self {
            consumer: consumer.clone(),
            max: *max,
            lease: lease.map(Span::millis),
            topics: topics.to_vec(),
            acks: WireReceipt::list(acks),
            wait_nanos: wait_until.saturating_duration_since(now).as_nanos() as u64,
            sequential: *sequential,
            token: *token,
        }
    }

    fn decode(self, now: Instant) -> ReceiveRequest {
        let Self { consumer, max, lease, topics, acks, wait_nanos, sequential, token } = self;
        ReceiveRequest {
            consumer,
            max,
            lease: lease.map(Span::from_millis),
            topics: topics.into(),
            acks: WireReceipt::decode_list(acks),
            wait_until: now + Duration::from_nanos(wait_nanos).min(limits::WAIT.duration()),
            sequential,
            token,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum WireVerdict<'a> {
    Ack { note: Option<&'a str> },
    Nack { reason: Option<&'a str>, delay: Option<i64>, dead: bool },
    Release,
    Extend { lease: i64 },
}

impl<'a> WireVerdict<'a> {
    fn new(verdict: &'a Verdict) -> Self {
        match verdict {
            Verdict::Ack { note } => Self::Ack { note: note.as_deref() },
            Verdict::Nack { reason, delay, dead } => Self::Nack {
                reason: reason.as_deref(),
                delay: delay.map(Span::millis),
                dead: *dead,
            },
            Verdict::Release => Self::Release,
            Verdict::Extend { lease } => Self::Extend { lease: lease.millis() },
        }
    }

    fn decode(self) -> Verdict {
        match self {
            Self::Ack { note } => Verdict::Ack { note: note.map(str::to_owned) },
            Self::Nack { reason, delay, dead } => Verdict::Nack {
                reason: reason.map(str::to_owned),
                delay: delay.map(Span::from_millis),
                dead,
            },
            Self::Release => Verdict::Release,
            Self::Extend { lease } => Verdict::Extend { lease: Span::from_millis(lease) },
        }
    }
}
