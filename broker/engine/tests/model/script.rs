//! What can happen to a partition, and how often the random scripts make it happen.

use proptest::{collection::vec, option, prelude::*, sample::select};
use rowmq_api::Span;
use rowmq_engine::{Millis, Offset, Verdict};

use crate::{cluster::BROKERS, model::ACK_MEMORY};

#[derive(Clone, Debug)]
pub struct Script {
    pub setup: Setup,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub start: Offset,
    pub segment: usize,
    pub max_attempts: u32,
    pub retry_interval: Millis,
}

#[derive(Clone, Debug)]
pub enum Step {
    /// Spreads messages over `keys` keys. With none, they have no key.
    Publish {
        count: usize,
        keys: usize,
        size: u32,
    },
    Wait(Millis),
    Crash {
        broker: usize,
    },
    Transaction {
        broker: usize,
        operations: Vec<Operation>,
        commits: bool,
    },
}

#[derive(Clone, Debug)]
pub enum Operation {
    Receive { consumer: u8, max: u32, lease: Millis },
    Settle(Vec<Pick>, Verdict),
    Deregister { consumer: u8 },
    Lapse,
    Replay { most: usize },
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
        offsets: Offset,
    },
}

pub fn scripts() -> impl Strategy<Value = Script> {
    // Most scripts are small, so that a few messages meet in many ways. The others have bursts.
    let steps = prop_oneof![3 => vec(step(12), 1..100), 1 => vec(step(700), 1..50)];
    (setup(), steps).prop_map(|(setup, steps)| Script { setup, steps })
}

fn setup() -> impl Strategy<Value = Setup> {
    // A block ends at offset 1,024.
    let start = select(&[0, 800, 1015][..]);
    (start, select(&[1, 7, 500][..]), 0..5_u32, select(&[0, 1, 20][..])).prop_map(
        |(start, segment, max_attempts, retry_interval)| Setup {
            start,
            segment,
            max_attempts,
            retry_interval,
        },
    )
}

fn step(burst: usize) -> impl Strategy<Value = Step> {
    let keys = select(&[0, 1, 1, 2, 5, 1000][..]);
    let size = prop_oneof![12 => 0..300_u32, 1 => Just(3 << 20)];
    let operations = vec(operation(burst), 1..5);
    prop_oneof![
        4 => (1..=burst, keys, size)
            .prop_map(|(count, keys, size)| Step::Publish { count, keys, size }),
        4 => prop_oneof![20 => span(), 1 => Just(ACK_MEMORY)].prop_map(Step::Wait),
        1 => (0..BROKERS).prop_map(|broker| Step::Crash { broker }),
        // One broker gets long runs, in which its cache grows old.
        14 => (prop_oneof![Just(0), 0..BROKERS], operations, proptest::bool::weighted(0.92))
            .prop_map(|(broker, operations, commits)| Step::Transaction {
                broker,
                operations,
                commits,
            }),
    ]
}

fn operation(burst: usize) -> impl Strategy<Value = Operation> {
    // A page holds 128 tickets.
    let max = prop_oneof![1..4_u32, 1..=burst as u32, select(&[128, 1000][..])];
    prop_oneof![
        8 => (0..3_u8, max, span())
            .prop_map(|(consumer, max, lease)| Operation::Receive { consumer, max, lease }),
        9 => (vec(pick(burst), 1..3), verdict())
            .prop_map(|(picks, verdict)| Operation::Settle(picks, verdict)),
        1 => (0..3_u8).prop_map(|consumer| Operation::Deregister { consumer }),
        2 => Just(Operation::Lapse),
        1 => (1..=burst).prop_map(|most| Operation::Replay { most }),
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
    let span = prop_oneof![1 => Just(0), 3 => span()].prop_map(Span::from_millis).boxed();
    prop_oneof![
        4 => Just(Verdict::ACK),
        4 => (reason, option::of(span.clone()), proptest::bool::weighted(0.25))
            .prop_map(|(reason, delay, dead)| Verdict::Nack { reason, delay, dead }),
        2 => Just(Verdict::Release),
        1 => span.prop_map(|lease| Verdict::Extend { lease }),
    ]
}

/// Few values, so that the clock often stops just before a deadline or exactly on it.
fn span() -> impl Strategy<Value = Millis> {
    select(&[1, 1, 2, 20, 21, 100][..])
}
