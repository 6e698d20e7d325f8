//! What can happen to a partition, and how often the random scripts make it happen.

use proptest::{collection::vec, option, prelude::*, sample::select};
use rowmq_api::{Retry, Span};
use rowmq_engine::{Disposition, Offset, Verdict};

use crate::{
    cluster::{BROKERS, MaxListed},
    model::REPEATED_ACK_WINDOW,
};

#[derive(Clone, Debug)]
pub struct Script {
    pub setup: Setup,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, Default)]
pub struct Setup {
    pub start: Offset,
    pub segment: usize,
    pub settings: Settings,
    pub max_listed: MaxListed,
}

/// The settings of the topic and the group.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub max_attempts: u32,
    pub retry_interval: Span,
    pub timeout: Option<Span>,
    pub ttl: Option<Span>,
    /// The filter lets the messages through that were published as filtered out.
    pub wants_all: bool,
}

impl Settings {
    pub fn retry(self) -> Retry {
        let mut retry = Retry::fixed(self.max_attempts, self.retry_interval);
        retry.strategy = rowmq_api::Strategy::Linear;
        retry
    }
}

#[derive(Clone, Debug)]
pub enum Step {
    /// Spreads messages over `keys` keys. With none, they have no key.
    Publish {
        count: usize,
        keys: usize,
        size: u32,
        options: Option<MessageOptions>,
    },
    Wait(Span),
    SetClockBack(Span),
    Change {
        settings: Settings,
        broker: usize,
    },
    Crash {
        broker: usize,
    },
    Transaction {
        member: usize,
        broker: usize,
        operations: Vec<Operation>,
        commits: bool,
    },
    /// Adds a cursor at the end of the log.
    Join,
    Leave {
        member: usize,
    },
    /// Removes from the log all that no cursor pins.
    Trim,
    /// Moves a cursor this far through what is stored.
    Seek {
        member: usize,
        broker: usize,
        percent: i64,
    },
}

/// What sets every `nth` message of a publish apart.
#[derive(Clone, Copy, Debug, Default)]
pub struct MessageOptions {
    pub nth: usize,
    pub filtered_out: bool,
    pub ttl: Option<Span>,
    pub max_attempts: Option<u32>,
    pub timeout: Option<Span>,
}

#[derive(Clone, Debug)]
pub enum Operation {
    Receive {
        consumer: u8,
        max: u32,
        lease: Span,
    },
    Settle(Vec<Pick>, Verdict),
    Deregister {
        consumer: u8,
    },
    ExpireLeases,
    Replay {
        max: usize,
    },
    /// Of the unsettled messages.
    Dismiss(Sample, Disposition),
    /// Of those that have failed and wait.
    Reschedule {
        sample: Sample,
        wait: Option<Span>,
        attempts_left: Option<u32>,
    },
    /// Of the settled ones.
    Redeliver(Sample),
}

/// Some of the messages that an admin's operation applies to.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub skip: usize,
    pub step: usize,
    pub max: usize,
}

impl Sample {
    pub fn of(self, all: impl Iterator<Item = Offset>) -> Vec<Offset> {
        let all = Vec::from_iter(all);
        let skip = self.skip.checked_rem(all.len()).unwrap_or_default();
        all.into_iter().skip(skip).step_by(self.step).take(self.max).collect()
    }
}

/// Receipts from an earlier receive, whatever has become of them since.
#[derive(Clone, Debug)]
pub struct Pick {
    /// How many receives ago.
    pub age: usize,
    pub part: Part,
}

#[derive(Clone, Debug)]
pub enum Part {
    All,
    Backwards,
    One(usize),
    First(usize),
    EveryNth(usize),
    /// Well-formed, but never handed out.
    Shifted {
        tokens: i64,
        offsets: i64,
    },
}

pub fn scripts() -> impl Strategy<Value = Script> {
    // Most scripts are small, so that a few messages meet in many ways. The others have bursts.
    let steps = prop_oneof![3 => vec(step(12), 1..100), 1 => vec(step(700), 1..50)];
    (setup(), steps).prop_map(|(setup, steps)| Script { setup, steps })
}

fn setup() -> impl Strategy<Value = Setup> {
    // A block ends at offset 1,024.
    let start = select(&[0, 800, 1015][..]).prop_map(Offset);
    (start, select(&[1, 7, 500][..]), settings()).prop_map(|(start, segment, settings)| Setup {
        start,
        segment,
        settings,
        max_listed: MaxListed::default(),
    })
}

fn settings() -> impl Strategy<Value = Settings> {
    let (timeout, ttl) = (option::weighted(0.3, span()), option::weighted(0.3, span()));
    (
        0..5_u32,
        select(&[0, 1, 20][..]).prop_map(Span::from_millis),
        timeout,
        ttl,
        proptest::bool::weighted(0.3),
    )
        .prop_map(|(max_attempts, retry_interval, timeout, ttl, wants_all)| Settings {
            max_attempts,
            retry_interval,
            timeout,
            ttl,
            wants_all,
        })
}

fn step(burst: usize) -> impl Strategy<Value = Step> {
    let keys = select(&[0, 1, 1, 2, 5, 1000][..]);
    let size = prop_oneof![12 => 0..300_u32, 1 => Just(3 << 20)];
    let operations = vec(operation(burst), 1..5);
    // One member and one broker get long runs, in which the cache grows old.
    let member = || prop_oneof![3 => Just(0), 1 => 0..3_usize];
    let broker = || prop_oneof![Just(0), 0..BROKERS];
    prop_oneof![
        12 => (1..=burst, keys, size, option::weighted(0.4, options()))
            .prop_map(|(count, keys, size, options)| Step::Publish { count, keys, size, options }),
        12 => prop_oneof![20 => span(), 1 => Just(REPEATED_ACK_WINDOW)].prop_map(Step::Wait),
        3 => (0..BROKERS).prop_map(|broker| Step::Crash { broker }),
        48 => (member(), broker(), operations, proptest::bool::weighted(0.92))
            .prop_map(|(member, broker, operations, commits)| Step::Transaction {
                member,
                broker,
                operations,
                commits,
            }),
        4 => (settings(), broker()).prop_map(|(settings, broker)| Step::Change { settings, broker }),
        1 => prop_oneof![span(), Just(Span::from_secs(86_400))].prop_map(Step::SetClockBack),
        2 => Just(Step::Join),
        1 => (0..3_usize).prop_map(|member| Step::Leave { member }),
        2 => Just(Step::Trim),
        1 => (member(), broker(), select(&[0, 0, 30, 80, 100][..]))
            .prop_map(|(member, broker, percent)| Step::Seek { member, broker, percent }),
    ]
}

fn options() -> impl Strategy<Value = MessageOptions> {
    let (filtered_out, attempts) = (proptest::bool::weighted(0.3), option::weighted(0.4, 0..4_u32));
    (1..4_usize, filtered_out, option::of(span()), attempts, option::weighted(0.4, span()))
        .prop_map(|(nth, filtered_out, ttl, max_attempts, timeout)| MessageOptions {
            nth,
            filtered_out,
            ttl,
            max_attempts,
            timeout,
        })
}

fn sample(burst: usize) -> impl Strategy<Value = Sample> {
    let (skip, max) = (prop_oneof![0..3_usize, 0..burst], prop_oneof![1..3_usize, 1..=burst]);
    (skip, 1..4_usize, max).prop_map(|(skip, step, max)| Sample { skip, step, max })
}

fn operation(burst: usize) -> impl Strategy<Value = Operation> {
    // A page holds 128 messages.
    let max = prop_oneof![1..4_u32, 1..=burst as u32, select(&[128, 1000][..])];
    let wait = option::of(prop_oneof![Just(Span::ZERO), span()]);
    let disposition = prop_oneof![
        Just(Disposition::Settled),
        Just(Disposition::Dead { reason: "given up".into() })
    ];
    prop_oneof![
        8 => (0..3_u8, max, span())
            .prop_map(|(consumer, max, lease)| Operation::Receive { consumer, max, lease }),
        9 => (vec(pick(burst), 1..3), verdict())
            .prop_map(|(picks, verdict)| Operation::Settle(picks, verdict)),
        1 => (0..3_u8).prop_map(|consumer| Operation::Deregister { consumer }),
        2 => Just(Operation::ExpireLeases),
        1 => (1..=burst).prop_map(|max| Operation::Replay { max }),
        1 => (sample(burst), disposition).prop_map(|(sample, disposition)| Operation::Dismiss(sample, disposition)),
        1 => (sample(burst), wait, option::of(1..4_u32))
            .prop_map(|(sample, wait, attempts_left)| Operation::Reschedule {
                sample,
                wait,
                attempts_left,
            }),
        1 => sample(burst).prop_map(Operation::Redeliver),
    ]
}

fn pick(burst: usize) -> impl Strategy<Value = Pick> {
    let part = prop_oneof![
        3 => Just(Part::All),
        1 => Just(Part::Backwards),
        4 => (0..burst).prop_map(Part::One),
        2 => (1..burst).prop_map(Part::First),
        2 => (2..4_usize).prop_map(Part::EveryNth),
        1 => (-1..=1_i64, select(&[-1, 0, 1024][..]))
            .prop_map(|(tokens, offsets)| Part::Shifted { tokens, offsets }),
    ];
    (prop_oneof![3 => 0..2_usize, 1 => 0..20_usize], part)
        .prop_map(|(age, part)| Pick { age, part })
}

fn verdict() -> impl Strategy<Value = Verdict> {
    let reason = option::of(Just("it failed".to_owned()));
    let span = prop_oneof![1 => Just(Span::ZERO), 3 => span()].boxed();
    prop_oneof![
        4 => Just(Verdict::ACK),
        4 => (reason, option::of(span.clone()), proptest::bool::weighted(0.25))
            .prop_map(|(reason, delay, dead)| Verdict::Nack { reason, delay, dead }),
        2 => Just(Verdict::Release),
        1 => span.prop_map(|lease| Verdict::Extend { lease }),
    ]
}

/// Few values, so that the clock often stops just before a deadline or exactly on it.
fn span() -> impl Strategy<Value = Span> {
    select(&[1, 1, 2, 20, 21, 100][..]).prop_map(Span::from_millis)
}
