//! Jobs and their results.

use std::{collections::HashMap, sync::Arc, time::Instant};

use rowmq_api::{MessageId, Name, Problem, Span, TransactionId};
use rowmq_engine::{DeliveryId, Granted, LaneId, MAX_NOTE_BYTES, Millis, Offset, Verdict};
use rowmq_store::{CursorId, Feed, StoredMessage, TokenHash};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::publication::{Publication, PublishKind, Timing};

/// What a job works on. Jobs with the same target run in the order in which they arrived.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Topic(Name),
    Group(Name),
    /// The target of a producer transaction, which may span several topics.
    Producer(Name),
}

/// What a job does.
#[derive(Clone, Debug)]
pub enum Work {
    Publish(Arc<Publication>),
    /// Commits a producer transaction, or rolls it back.
    ResolveTransaction {
        id: TransactionId,
        commit: bool,
        /// How many bytes committing the transaction reads into memory.
        bytes: usize,
    },
    Receive(ReceiveRequest),
    /// Applies one verdict to deliveries.
    Settle {
        receipts: Arc<[DecodedReceipt]>,
        verdict: Verdict,
        /// See [`Work::token`].
        token: Option<TokenHash>,
    },
    /// Replays a bounded number of a cursor's dead letters with offsets above `after`. With `ids`,
    /// it replays only those messages.
    Replay {
        cursor: CursorId,
        after: Offset,
        ids: Option<Arc<[MessageId]>>,
    },
    /// Updates the expiry of the retries in a bounded number of a cursor's lanes with ids above
    /// `after`, because the topic's `ttl` has changed.
    UpdateExpiries {
        cursor: CursorId,
        after: LaneId,
    },
    /// Deregisters a consumer and releases what it holds.
    Deregister(Name),
    /// Settles messages that a consumer knows only by their ids.
    SettleById(Arc<SettleById>),
    /// Stops deliveries to a sequential consumer, and releases its messages after a grace period.
    Retire(Name),
    /// Appends a topic's delayed messages that are due, or expires a group's overdue leases.
    ProcessTimers,
}

/// The weight of the smallest job.
const MIN_WEIGHT: usize = 4096;

/// The weight of the messages and receipts in `count` jobs with a total of `weight`.
pub(crate) fn payload_weight(weight: usize, count: usize) -> usize {
    weight.saturating_sub(count * MIN_WEIGHT)
}

/// The most memory that `count` waiting jobs with a total of `weight` take. This includes the two
/// buffers that each job's connection has grown to read the request.
pub(crate) fn memory_footprint(weight: usize, count: usize) -> usize {
    const BUFFER_BYTES: usize = 96 << 10;
    weight + 2 * payload_weight(weight, count).min(count * BUFFER_BYTES)
}

impl Work {
    /// The token whose rights the batch must check. `None` if the caller has no scoped token, or
    /// has been checked against the current catalog.
    pub fn token(&self) -> Option<&TokenHash> {
        match self {
            Self::Publish(publication) => publication.token.as_ref(),
            Self::Receive(ReceiveRequest { token, .. }) | Self::Settle { token, .. } => {
                token.as_ref()
            }
            _ => None,
        }
    }

    /// About how many bytes of memory the job takes while it waits.
    pub fn weight(&self) -> usize {
        const ITEM_WEIGHT: usize = 96;
        let items = match self {
            Self::Publish(publication) => {
                let sizes = publication.messages.iter().map(|message| message.record.bytes().len());
                let receipts = match &publication.kind {
                    PublishKind::Ack { receipts, .. } => receipts.len(),
                    _ => 0,
                };
                return MIN_WEIGHT
                    + receipts * ITEM_WEIGHT
                    + sizes.map(|size| size + ITEM_WEIGHT).sum::<usize>();
            }
            Self::ResolveTransaction { bytes, .. } => return MIN_WEIGHT + bytes,
            Self::Receive(receive) => receive.acks.len() + receive.topics.len(),
            Self::Settle { receipts, .. } => receipts.len(),
            Self::Replay { ids, .. } => ids.as_ref().map_or(0, |ids| ids.len()),
            Self::SettleById(request) => {
                return MIN_WEIGHT + request.verdicts.len() * (ITEM_WEIGHT + MAX_NOTE_BYTES);
            }
            Self::Deregister(_)
            | Self::Retire(_)
            | Self::ProcessTimers
            | Self::UpdateExpiries { .. } => 0,
        };
        MIN_WEIGHT + items * ITEM_WEIGHT
    }
}

/// A receipt's content: the cursor, and the delivery within that cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DecodedReceipt {
    pub cursor: CursorId,
    pub delivery_id: DeliveryId,
}

/// A receive. It takes part in batch after batch until it gets messages or its wait ends.
#[derive(Clone, Debug)]
pub struct ReceiveRequest {
    pub consumer: Option<Name>,
    pub max: u32,
    pub lease: Option<Span>,
    /// The topics to receive from. Empty means all topics of the group.
    pub topics: Arc<[Name]>,
    /// Acks that the first batch of this receive applies.
    pub acks: Arc<[DecodedReceipt]>,
    pub wait_until: Instant,
    /// The consumer is [sequential](rowmq_engine::SequentialDelivery), and `max` applies to each
    /// topic separately.
    pub sequential: bool,
    /// See [`Work::token`].
    pub token: Option<TokenHash>,
}

/// Verdicts on messages that a consumer holds and names by id, without receipts.
#[derive(Debug)]
pub struct SettleById {
    pub consumer: Name,
    /// The topics of the messages. Empty if they are not known.
    pub topics: Vec<Name>,
    pub verdicts: HashMap<MessageId, Verdict>,
    /// The consumer is sequential, so these verdicts also show how far it has got in its list.
    pub sequential: bool,
}

impl SettleById {
    /// Whether `feed` may hold some of the messages.
    pub fn covers(&self, feed: &Feed) -> bool {
        (self.topics.is_empty() || self.topics.contains(&feed.topic))
            && feed.consumer.as_ref().is_none_or(|member| *member == self.consumer)
    }
}

impl ReceiveRequest {
    pub fn includes_topic(&self, topic: &Name) -> bool {
        self.topics.is_empty() || self.topics.contains(topic)
    }

    /// Whether the receive may take messages from `feed`.
    pub fn wants(&self, feed: &Feed) -> bool {
        self.includes_topic(&feed.topic)
            && (feed.consumer.is_none() || feed.consumer == self.consumer)
    }
}

/// A message that a receive has leased.
#[derive(Debug)]
pub struct LeasedMessage {
    pub topic: Name,
    pub cursor: CursorId,
    pub granted: Granted,
    pub message: StoredMessage,
}

impl LeasedMessage {
    pub fn receipt(&self) -> DecodedReceipt {
        DecodedReceipt { cursor: self.cursor, delivery_id: self.granted.delivery_id }
    }
}

/// The result of a job. Each kind of work fills in only its own fields.
#[derive(Debug, Default)]
pub struct JobResult {
    /// The ids of the published messages.
    pub ids: Vec<MessageId>,
    /// The receipts that were stale.
    pub stale: Vec<DecodedReceipt>,
    pub messages: Vec<LeasedMessage>,
    pub lease: Option<Span>,
    /// The receive was not tried, because its consumer must first join the broadcast.
    pub must_join: bool,
    /// The offsets of the dead letters that were replayed, ascending.
    pub replayed: Vec<Offset>,
    /// The last lane that [`Work::UpdateExpiries`] has read. `None` if no lane was left.
    pub last_lane: Option<LaneId>,
}

/// A job's result, and what happens to the job after its batch has committed.
#[derive(Debug, Default)]
pub(crate) struct Outcome {
    pub result: JobResult,
    pub next: Next,
}

#[derive(Debug, Default)]
pub(crate) enum Next {
    #[default]
    Reply,
    Refuse(Problem),
    /// A receive found nothing, and waits. At `wake_at` a message is due, or the consumer's
    /// registration must be renewed.
    Wait {
        wake_at: Millis,
    },
    /// A receive found nothing yet, but the batch stopped its search early. The next batch
    /// continues it.
    ContinueSearch,
}

impl Outcome {
    pub fn refuse(&mut self, problem: Problem) {
        self.next = Next::Refuse(problem);
    }

    pub fn is_refused(&self) -> bool {
        matches!(self.next, Next::Refuse(_))
    }
}

pub(crate) type Reply = Result<JobResult, Problem>;

#[derive(Debug)]
pub(crate) struct Job {
    pub target: Target,
    pub work: Work,
    pub weight: usize,
    pub submitted_at: Instant,
    /// The stale acks of a receive. `None` until the receive's first batch has committed.
    pub stale_acks: Option<Vec<DecodedReceipt>>,
    /// `None` if nobody waits for the result.
    pub reply: Option<oneshot::Sender<Reply>>,
    /// The job's share of the memory limit for waiting jobs. Dropping the job returns it.
    pub _memory: Option<OwnedSemaphorePermit>,
}

impl Job {
    pub fn new(target: Target, work: Work) -> Self {
        let weight = work.weight();
        let submitted_at = Instant::now();
        Self { target, work, weight, submitted_at, stale_acks: None, reply: None, _memory: None }
    }

    pub fn receive(&self) -> Option<&ReceiveRequest> {
        match &self.work {
            Work::Receive(receive) => Some(receive),
            _ => None,
        }
    }

    /// Whether the job's reply confirms that something is stored.
    pub fn confirms(&self) -> bool {
        match &self.work {
            Work::Receive(receive) => !receive.acks.is_empty() && !self.has_waited(),
            work => !matches!(work, Work::ProcessTimers | Work::UpdateExpiries { .. }),
        }
    }

    /// Whether this is a receive that has been in a committed batch already.
    pub fn has_waited(&self) -> bool {
        self.stale_acks.is_some()
    }

    /// Whether the job starts a wait that must not end early.
    pub fn starts_delay(&self) -> bool {
        match &self.work {
            Work::Publish(it) => it.messages.iter().any(|it| matches!(it.timing, Timing::After(_))),
            Work::Settle { verdict, .. } => matches!(verdict, Verdict::Nack { .. }),
            _ => false,
        }
    }

    /// Whether this is a receive that gets its reply after this batch, even if it finds nothing.
    pub fn returns_at_once(&self) -> bool {
        self.receive().is_some_and(|receive| receive.wait_until <= Instant::now())
    }

    /// Whether the caller has stopped waiting for the result.
    pub fn is_abandoned(&self) -> bool {
        self.reply.as_ref().is_some_and(oneshot::Sender::is_closed)
    }

    /// Sends the reply. If the caller is gone, returns the leased messages, which must be released.
    pub fn finish(self, mut reply: Reply) -> Vec<LeasedMessage> {
        if let (Ok(result), Some(stale)) = (&mut reply, self.stale_acks) {
            result.stale = stale;
        }
        let Some(sender) = self.reply else { return Vec::new() };
        match sender.send(reply) {
            Err(Ok(result)) => result.messages,
            _ => Vec::new(),
        }
    }
}
