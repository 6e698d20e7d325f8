//! What a round is asked, and what it answers.

use std::{collections::HashMap, sync::Arc, time::Instant};

use rowmq_api::{MessageId, Name, Problem, Span, TransactionId};
use rowmq_engine::{Granted, Handle, LaneId, Millis, NOTE_BYTES, Offset, Verdict};
use rowmq_store::{CursorId, Feed, Stored};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::publication::{Occasion, Publication};

/// What a job works on. Jobs of one target run in the order in which they came.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Topic(Name),
    Group(Name),
    /// Transactions go by their producer, as they may span topics.
    Producer(Name),
}

#[derive(Clone, Debug)]
pub enum Work {
    Publish(Arc<Publication>),
    /// Commits a transaction or rolls it back.
    Decide {
        id: TransactionId,
        commit: bool,
        /// What a commit reads into memory.
        bytes: usize,
    },
    Receive(Poll),
    Settle {
        claims: Arc<[Claim]>,
        verdict: Verdict,
    },
    /// Revives some of a cursor's dead letters above an offset.
    Replay {
        cursor: CursorId,
        after: Offset,
        ids: Option<Arc<[MessageId]>>,
    },
    /// Moves the retries in some of a cursor's lanes, above an id, to their present expiry.
    UpdateExpiries {
        cursor: CursorId,
        after: LaneId,
    },
    /// Deregisters a consumer and releases what it holds.
    Leave(Name),
    /// Settles messages that a consumer knows only by their ids.
    Report(Arc<Report>),
    /// Gives a sequential consumer nothing more, and soon releases what it holds.
    Retire(Name),
    /// Appends a topic's due messages, or takes back a group's lapsed ones.
    Tend,
}

/// What the smallest job weighs.
const OVERHEAD: usize = 4096;

/// The most memory that `count` waiting jobs of this weight take, with the two buffers that each
/// one's connection has grown to read it.
pub(crate) fn footprint(weight: usize, count: usize) -> usize {
    const BUFFER: usize = 96 << 10;
    weight + 2 * weight.saturating_sub(count * OVERHEAD).min(count * BUFFER)
}

impl Work {
    /// About how many bytes of memory it takes while it waits.
    pub fn weight(&self) -> usize {
        const ITEM: usize = 96;
        let items = match self {
            Self::Publish(publication) => {
                let sizes = publication.messages.iter().map(|message| message.record.bytes().len());
                let claims = match &publication.occasion {
                    Occasion::Ack { claims, .. } => claims.len(),
                    _ => 0,
                };
                return OVERHEAD + claims * ITEM + sizes.map(|size| size + ITEM).sum::<usize>();
            }
            Self::Decide { bytes, .. } => return OVERHEAD + bytes,
            Self::Receive(poll) => poll.acks.len() + poll.topics.len(),
            Self::Settle { claims, .. } => claims.len(),
            Self::Replay { ids, .. } => ids.as_ref().map_or(0, |ids| ids.len()),
            Self::Report(report) => return OVERHEAD + report.verdicts.len() * (ITEM + NOTE_BYTES),
            Self::Leave(_) | Self::Retire(_) | Self::Tend | Self::UpdateExpiries { .. } => 0,
        };
        OVERHEAD + items * ITEM
    }
}

/// A receipt, decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub cursor: CursorId,
    pub handle: Handle,
}

/// A receive. It goes through one round after another until it gets something or its time is up.
#[derive(Clone, Debug)]
pub struct Poll {
    pub consumer: Option<Name>,
    pub max: u32,
    pub lease: Option<Span>,
    /// Empty for all of the group's.
    pub topics: Arc<[Name]>,
    /// Applied by its first round.
    pub acks: Arc<[Claim]>,
    pub until: Instant,
    /// It is a [sequential](rowmq_engine::Turn) consumer's, and `max` counts for each topic.
    pub sequential: bool,
}

/// What a consumer says of messages that it knows only by their ids.
#[derive(Debug)]
pub struct Report {
    pub consumer: Name,
    /// The topics of the messages. Empty if they are not known.
    pub topics: Vec<Name>,
    pub verdicts: HashMap<MessageId, Verdict>,
    /// The consumer works in turns, so the report also tells which message it has come to.
    pub sequential: bool,
}

impl Report {
    pub fn concerns(&self, feed: &Feed) -> bool {
        (self.topics.is_empty() || self.topics.contains(&feed.topic))
            && feed.consumer.as_ref().is_none_or(|member| *member == self.consumer)
    }
}

impl Poll {
    pub fn names(&self, topic: &Name) -> bool {
        self.topics.is_empty() || self.topics.contains(topic)
    }

    pub fn wants(&self, feed: &Feed) -> bool {
        self.names(&feed.topic) && (feed.consumer.is_none() || feed.consumer == self.consumer)
    }
}

/// A message on its way to a consumer.
#[derive(Debug)]
pub struct Leased {
    pub topic: Name,
    pub cursor: CursorId,
    pub granted: Granted,
    pub message: Stored,
}

impl Leased {
    pub fn claim(&self) -> Claim {
        Claim { cursor: self.cursor, handle: self.granted.handle }
    }
}

/// What a job achieved. Each kind of work fills in its own part.
#[derive(Debug, Default)]
pub struct Answer {
    pub ids: Vec<MessageId>,
    pub stale: Vec<Claim>,
    pub messages: Vec<Leased>,
    pub lease: Option<Span>,
    /// The receive was not tried, because its consumer must first join the broadcast.
    pub must_join: bool,
    /// The offsets of the dead letters that were revived, ascending.
    pub replayed: Vec<Offset>,
    /// The last lane whose expiries were updated, unless none was left.
    pub last_lane: Option<LaneId>,
}

/// What becomes of a job once its round has committed.
#[derive(Debug, Default)]
pub(crate) struct Outcome {
    pub answer: Answer,
    pub next: Next,
}

#[derive(Debug, Default)]
pub(crate) enum Next {
    #[default]
    Answer,
    Refuse(Problem),
    /// A receive found nothing. At this time something falls due, or its consumer must be renewed.
    Wait {
        wake_at: Millis,
    },
    /// A receive found nothing yet, and the round had no room to look further.
    Search,
}

impl Outcome {
    pub fn refuse(&mut self, problem: Problem) {
        self.next = Next::Refuse(problem);
    }

    pub fn is_refused(&self) -> bool {
        matches!(self.next, Next::Refuse(_))
    }
}

pub(crate) type Reply = Result<Answer, Problem>;

#[derive(Debug)]
pub(crate) struct Job {
    pub target: Target,
    pub work: Work,
    pub weight: usize,
    pub submitted_at: Instant,
    /// Set once a receive's first round has committed: the acks that it found stale.
    pub stale: Option<Vec<Claim>>,
    /// Absent if nobody waits for the answer.
    pub reply: Option<oneshot::Sender<Reply>>,
    /// Its share of the memory that waiting jobs may take.
    pub _room: Option<OwnedSemaphorePermit>,
}

impl Job {
    pub fn new(target: Target, work: Work) -> Self {
        let (weight, submitted_at) = (work.weight(), Instant::now());
        Self { target, work, weight, submitted_at, stale: None, reply: None, _room: None }
    }

    pub fn poll(&self) -> Option<&Poll> {
        match &self.work {
            Work::Receive(poll) => Some(poll),
            _ => None,
        }
    }

    /// Whether its answer says that something is stored.
    pub fn confirms(&self) -> bool {
        match &self.work {
            Work::Receive(poll) => !poll.acks.is_empty() && !self.has_waited(),
            work => !matches!(work, Work::Tend | Work::UpdateExpiries { .. }),
        }
    }

    pub fn has_waited(&self) -> bool {
        self.stale.is_some()
    }

    pub fn is_abandoned(&self) -> bool {
        self.reply.as_ref().is_some_and(oneshot::Sender::is_closed)
    }

    /// Answers the job. Returns the messages that nobody was left to take.
    pub fn finish(self, mut reply: Reply) -> Vec<Leased> {
        if let (Ok(answer), Some(stale)) = (&mut reply, self.stale) {
            answer.stale = stale;
        }
        let Some(sender) = self.reply else { return Vec::new() };
        match sender.send(reply) {
            Err(Ok(answer)) => answer.messages,
            _ => Vec::new(),
        }
    }
}
