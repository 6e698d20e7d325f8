//! What the clients of a trial have seen.

use std::{fmt, ops::Range, sync::LazyLock, time::Instant};

/// Microseconds of true time, which the database's clock keeps pace with between its steps.
pub type Micros = i64;
/// Names a message in its body, whatever id the broker gives it.
pub type Number = u64;

pub const SECOND: Micros = 1_000_000;
/// A message's number decides which it has.
pub const TAGS: [&str; 3] = ["red", "green", "blue"];

/// How long after a step of the clock a broker may still go by an earlier reading.
const AFTER_A_STEP: Micros = 30 * SECOND;

pub fn now() -> Micros {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_micros() as Micros
}

pub fn tag_of(number: Number) -> usize {
    (number % TAGS.len() as Number) as usize
}

#[derive(Clone, Debug, Default)]
pub struct History {
    /// No lease is shorter.
    pub lease: Micros,
    /// By then every request had ended.
    pub end: Micros,
    pub readers: Vec<Reader>,
    pub batches: Vec<Batch>,
    pub receives: Vec<Receive>,
    /// The dead letters at the end, each with its reader.
    pub dead: Vec<(usize, Number)>,
    /// When the database was certainly down.
    pub outages: Vec<Range<Micros>>,
    /// Answers that no fault excuses.
    pub surprises: Vec<String>,
    /// In their order. None begins before the last has been answered.
    pub changes: Vec<Change>,
    pub steps: Vec<Step>,
    pub figures: Vec<Figures>,
    pub readiness: Vec<Readiness>,
}

impl History {
    /// The most that the database's clock can have advanced between two moments.
    pub fn longest_elapsed(&self, from: Micros, to: Micros) -> Micros {
        let within = self.steps.iter().filter(|step| step.at.end >= from && step.at.start <= to);
        to - from + within.map(|step| step.by.max(0)).sum::<Micros>()
    }

    /// Whether a broker may have seen the clock step between two moments.
    pub fn may_have_stepped(&self, from: Micros, to: Micros) -> bool {
        self.steps.iter().any(|step| step.at.end + AFTER_A_STEP >= from && step.at.start <= to)
    }
}

/// A step of the database's clock.
#[derive(Clone, Debug)]
pub struct Step {
    pub at: Range<Micros>,
    pub by: Micros,
}

/// One change of configuration with all its retries.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    pub reader: usize,
    pub sent: Micros,
    pub answered: Micros,
    pub rules: Rules,
}

/// What can change about a reader's group and topic.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub presence: Presence,
    /// A bit for each of [`TAGS`] that the filter lets through.
    pub tags: u8,
    pub ttl: Option<Micros>,
    pub is_paused: bool,
    pub max_in_flight: Option<u32>,
    /// Deliveries a second.
    pub rate: Option<u32>,
}

impl Rules {
    /// Every reader starts with these.
    pub const PLAIN: Self = Self {
        presence: Presence::Subscribed,
        tags: (1 << TAGS.len()) - 1,
        ttl: None,
        is_paused: false,
        max_in_flight: None,
        rate: None,
    };

    pub fn lets_through(&self, number: Number) -> bool {
        self.presence == Presence::Subscribed && self.tags & (1 << tag_of(number)) != 0
    }
}

/// A subscription that comes back starts with the next message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Subscribed,
    Unsubscribed,
    Deleted,
}

/// A reader's share of one answer about its group's stats.
#[derive(Clone, Copy, Debug)]
pub struct Figures {
    pub reader: usize,
    pub sent: Micros,
    pub answered: Micros,
    pub backlog: usize,
    pub acked: usize,
    pub dead: usize,
}

/// What a broker said of its readiness, and how it answered the publish that followed.
#[derive(Clone, Copy, Debug)]
pub struct Readiness {
    pub broker: usize,
    pub at: Micros,
    pub is_ready: bool,
    pub has_published: bool,
}

/// Whoever must get every message of a topic: a group, or one consumer of a broadcast.
#[derive(Clone, Copy, Debug)]
pub struct Reader {
    pub group: &'static str,
    pub member: Option<&'static str>,
    pub topic: &'static str,
    pub order: Order,
}

impl Reader {
    pub const fn new(group: &'static str, topic: &'static str, order: Order) -> Self {
        Self { group, member: None, topic, order }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    None,
    ByKey,
    Total,
}

/// One publish with all its retries, or the decision of one transaction.
#[derive(Clone, Debug)]
pub struct Batch {
    pub topic: &'static str,
    pub messages: Vec<Message>,
    pub sent: Micros,
    pub answered: Micros,
    pub outcome: Outcome,
}

impl Batch {
    pub fn is_confirmed(&self) -> bool {
        matches!(self.outcome, Outcome::Confirmed(_))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub number: Number,
    pub key: u32,
    pub delay: Micros,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// With the messages' ids.
    Confirmed(Vec<u64>),
    /// The broker has said that nothing is stored, or the transaction is rolled back.
    Refused,
    Unknown,
}

/// One that was answered, even with nothing.
#[derive(Clone, Debug)]
pub struct Receive {
    pub reader: usize,
    pub sent: Micros,
    pub answered: Micros,
    pub has_found_group: bool,
    pub deliveries: Vec<Delivery>,
}

impl fmt::Display for Receive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { reader, sent, answered, deliveries, .. } = self;
        write!(f, "a receive of {} by reader {reader} within {sent}..{answered}", deliveries.len())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    pub number: Number,
    pub id: u64,
    pub attempt: u32,
    /// Absent if the consumer never said a word.
    pub settlement: Option<Settlement>,
}

/// One verdict with all its retries.
#[derive(Clone, Copy, Debug)]
pub struct Settlement {
    pub verdict: Verdict,
    pub sent: Micros,
    pub answered: Micros,
    pub effect: Effect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Ack,
    Retry { delay: Micros },
    Release,
    Dead,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Applied,
    Stale,
    /// The receipt was stale for a retry, perhaps because the first try had used it.
    Unknown,
}
