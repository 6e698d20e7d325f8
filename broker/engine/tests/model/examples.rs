//! Cases that are too large, or too particular, for the random scripts to find.

use std::collections::BTreeSet;

use rowmq_api::{Mode, Retry, Span};
use rowmq_engine::{
    DeliveryId, Disposition, Grant, KeyHash, LogEntry, Millis, Offset, Verdict, block_of,
};

use crate::{
    audit,
    cluster::{BROKERS, Cluster, Transaction},
    script::{Operation, Part, Pick, Sample, Setup, Step},
    storage::{IoStats, Storage},
    world::{START_TIME, World},
};

const LEASE: Span = Span::from_secs(30);
const MODES: [Mode; 2] = [Mode::Parallel, Mode::Ordered];

/// Each commit takes a millisecond and goes to the next broker, so that no cache helps.
struct Queue {
    cluster: Cluster,
    now: Millis,
}

impl Queue {
    fn new(mode: Mode, max_attempts: u32) -> Self {
        let retry = Retry::fixed(max_attempts, Span::ZERO);
        Self { cluster: Cluster::new(mode, retry, Storage::new(Offset(0), 1000)), now: START_TIME }
    }

    fn storage(&self) -> &Storage {
        &self.cluster.storage
    }

    fn publish(&mut self, key: Option<&str>, count: usize) {
        let entry = LogEntry { size: 10, key: key.map(KeyHash::of), ..LogEntry::default() };
        self.cluster.storage.append(std::iter::repeat_n(entry, count));
    }

    fn commit<T>(&mut self, work: impl FnOnce(&mut Transaction) -> T) -> T {
        self.now += Span::MILLISECOND;
        let mut transaction = self.cluster.begin(self.now.0 as usize % BROKERS, self.now);
        let result = work(&mut transaction);
        transaction.commit();
        result
    }

    fn fill(&mut self, grant: &mut Grant) -> Vec<DeliveryId> {
        self.commit(|transaction| transaction.grant(grant))
            .iter()
            .map(|got| got.delivery_id)
            .collect()
    }

    fn receive(&mut self, max: u32) -> Vec<DeliveryId> {
        self.fill(&mut Grant::new(None, max, self.now + LEASE))
    }

    fn settle(&mut self, delivery_ids: &[DeliveryId], verdict: &Verdict) {
        assert_eq!(self.commit(|transaction| transaction.settle(delivery_ids, verdict)), []);
    }

    fn consume(&mut self, max: u32) -> Vec<i64> {
        let batch = self.receive(max);
        self.settle(&batch, &Verdict::ACK);
        offsets(&batch)
    }

    fn let_leases_expire(&mut self) -> i64 {
        self.now += LEASE;
        self.commit(|transaction| transaction.expire_leases())
    }

    fn take_io_stats(&mut self) -> IoStats {
        std::mem::take(&mut self.cluster.storage.io_stats)
    }
}

fn offsets(delivery_ids: &[DeliveryId]) -> Vec<i64> {
    delivery_ids.iter().map(|delivery_id| delivery_id.offset.0).collect()
}

fn nack(delay: Span) -> Verdict {
    Verdict::Nack { reason: None, delay: Some(delay), dead: false }
}

#[test]
fn only_the_message_that_crashes_its_consumers_is_dead_lettered() {
    const POISON: i64 = 57;
    for (mode, max_attempts) in MODES.into_iter().flat_map(|mode| [2, 3, 16].map(|n| (mode, n))) {
        let mut queue = Queue::new(mode, max_attempts);
        (0..200).for_each(|number| queue.publish(Some(&format!("{}", number % 10)), 1));
        let mut acked = BTreeSet::new();
        for _ in 0..1000 {
            let batch = queue.receive(100);
            if offsets(&batch).contains(&POISON) {
                queue.let_leases_expire();
            } else {
                queue.settle(&batch, &Verdict::ACK);
                acked.extend(offsets(&batch));
            }
        }
        assert_eq!(acked, (0..200).filter(|offset| *offset != POISON).collect());
        assert_eq!(queue.storage().dead[&Offset(POISON)].message.failures, max_attempts);
        audit::nothing_left(queue.storage());
    }
}

#[test]
fn a_last_attempt_is_alone_across_partitions() {
    let [mut suspect, mut healthy] = [(); 2].map(|()| Queue::new(Mode::Parallel, 2));
    suspect.publish(None, 2);
    healthy.publish(None, 2);
    suspect.receive(2);
    suspect.let_leases_expire();

    let mut grant = Grant::new(None, 10, suspect.now + LEASE);
    assert_eq!([suspect.fill(&mut grant).len(), healthy.fill(&mut grant).len()], [1, 0]);
    let mut grant = Grant::new(None, 10, suspect.now + LEASE);
    assert_eq!([healthy.fill(&mut grant).len(), suspect.fill(&mut grant).len()], [2, 0]);
}

#[test]
fn a_message_that_fails_for_ever_does_not_starve_the_others() {
    for mode in MODES {
        let mut queue = Queue::new(mode, 0);
        queue.publish(Some("failing"), 1);
        queue.publish(Some("healthy"), 20);
        for _ in 0..100 {
            let batch = queue.receive(1);
            let verdict = if offsets(&batch) == [0] { nack(Span::ZERO) } else { Verdict::ACK };
            queue.settle(&batch, &verdict);
        }
        assert_eq!(queue.storage().progress.backlog(Offset(21)), 1, "{mode:?}");
    }
}

/// The most needs and the most rows written in any one step, while `waiting` messages of one key
/// are passed and then while they are consumed.
fn costs_of_a_hot_key(waiting: usize) -> [(usize, usize); 2] {
    let mut costs = [(0, 0); 2];
    let mut record = |phase: usize, io_stats: IoStats| {
        let (needs, rows) = costs[phase];
        costs[phase] = (needs.max(io_stats.needs), rows.max(io_stats.rows_written));
    };
    let mut queue = Queue::new(Mode::Ordered, 16);
    queue.publish(Some("hot"), 1 + waiting);
    let first = queue.receive(1);
    queue.publish(Some("cold"), 1);
    loop {
        let mut grant = Grant::new(None, 100, queue.now + LEASE);
        let batch = queue.fill(&mut grant);
        record(0, queue.take_io_stats());
        if !batch.is_empty() {
            assert_eq!(offsets(&batch), [1 + waiting as i64]);
            queue.settle(&[first, batch].concat(), &Verdict::ACK);
            break;
        }
        assert!(grant.is_unfinished());
    }

    let mut next_hot = 1;
    while next_hot <= waiting as i64 {
        let cold = queue.storage().head().0;
        queue.publish(Some("cold"), 1);
        queue.take_io_stats();
        let (hot, others): (Vec<_>, Vec<_>) =
            queue.consume(1000).into_iter().partition(|offset| *offset <= waiting as i64);
        record(1, queue.take_io_stats());
        assert_eq!(others, [cold], "another key is served at once");
        assert!(!hot.is_empty() && hot.iter().copied().eq((next_hot..).take(hot.len())));
        next_hot += hot.len() as i64;
        assert!(queue.storage().floor() > Offset(next_hot - 256), "retention follows the consumer");
    }
    audit::nothing_left(queue.storage());
    costs
}

#[test]
fn a_hot_key_neither_starves_other_keys_nor_raises_the_cost_of_a_step() {
    assert_eq!(costs_of_a_hot_key(200_000), costs_of_a_hot_key(20_000));
}

#[test]
fn a_busy_log_does_not_starve_a_long_lane() {
    let mut queue = Queue::new(Mode::Ordered, 16);
    queue.publish(Some("hot"), 1000);
    let first = queue.receive(1);
    assert_eq!(queue.receive(1), []);
    queue.settle(&first, &Verdict::ACK);
    queue.publish(None, 1000);
    let served: Vec<_> = (0..4).map(|_| queue.consume(10)[0]).collect();
    assert_eq!(served, [1000, 1, 1010, 11]);
}

#[test]
fn waiting_retries_are_not_in_flight() {
    for mode in MODES {
        let mut queue = Queue::new(mode, 16);
        queue.publish(None, 5);
        let failed = queue.receive(2);
        queue.settle(&failed, &nack(Span::from_secs(3600)));
        let progress = queue.storage().progress;
        assert_eq!((progress.in_flight, progress.retrying), (0, 2));
        assert_eq!(queue.consume(5), [2, 3, 4]);

        assert!(!queue.storage().progress.has_work(Offset(5), queue.now + Span::from_secs(3000)));
        queue.now += Span::from_secs(3600);
        assert_eq!(queue.consume(5), [0, 1]);
    }
}

#[test]
fn scattered_retries_come_back_a_few_blocks_at_a_time() {
    let mut queue = Queue::new(Mode::Parallel, 16);
    queue.publish(None, 40 * 1024);
    for _ in 0..40 {
        let batch = queue.receive(1024);
        queue.settle(&batch[..1], &nack(Span::from_secs(1)));
        queue.settle(&batch[1..], &Verdict::ACK);
    }
    queue.now += Span::from_secs(1);
    let mut blocks =
        || queue.consume(1000).into_iter().map(Offset).map(block_of).collect::<Vec<_>>();
    assert_eq!([blocks(), blocks()], [Vec::from_iter(0..32), Vec::from_iter(32..40)]);
}

#[test]
fn many_expired_leases_are_taken_back_in_steps() {
    let mut queue = Queue::new(Mode::Parallel, 1);
    queue.publish(None, 7000);
    (0..7).for_each(|_| assert_eq!(queue.receive(1000).len(), 1000));
    assert_eq!([(); 3].map(|()| queue.let_leases_expire()), [5000, 2000, 0]);
    audit::nothing_left(queue.storage());
}

#[test]
fn a_cursor_at_its_limit_of_leases_makes_room_as_they_close() {
    let mut queue = Queue::new(Mode::Parallel, 16);
    queue.publish(None, 10_000);
    let receive = |transaction: &mut Transaction| {
        let granted = transaction.grant(&mut Grant::new(None, 1, START_TIME + LEASE));
        granted.first().map(|granted| granted.delivery_id)
    };
    let held = queue.commit(|it| Vec::from_iter(std::iter::from_fn(|| receive(it))));
    assert_eq!(held.len(), 8192);
    queue.commit(|transaction| {
        transaction.settle(&held[..1], &Verdict::ACK);
        assert!(!transaction.is_saturated(), "the ack that came with the receive made room");
        assert!(receive(transaction).is_some());
        assert!(receive(transaction).is_none() && transaction.is_saturated());
    });
}

fn world(mode: Mode) -> World {
    World::new(mode, &Setup { segment: 500, ..Setup::default() })
}

fn commit(world: &mut World, operations: &[Operation]) {
    world.play(&Step::Transaction {
        member: 0,
        broker: 0,
        operations: operations.to_vec(),
        commits: true,
    });
}

fn receive(max: u32) -> Operation {
    Operation::Receive { consumer: 0, max, lease: LEASE }
}

#[test]
fn more_lanes_than_a_cursor_keeps_are_all_served() {
    for mut world in MODES.map(world) {
        world.play(&Step::Publish { count: 6000, keys: 5000, size: 10, options: None });
        commit(&mut world, &vec![receive(1000); 6]);
        commit(&mut world, &[Operation::Deregister { consumer: 0 }]);
        commit(&mut world, &vec![receive(1000); 6]);
        world.drain();
    }
}

#[test]
fn a_long_lane_pins_the_log_at_every_step_even_behind_pages_of_replays() {
    let settle = |verdict| Operation::Settle(vec![Pick { age: 0, part: Part::All }], verdict);
    let mut world = world(Mode::Ordered);
    world.play(&Step::Publish { count: 300, keys: 1, size: 10, options: None });
    let dead = Verdict::Nack { reason: None, delay: None, dead: true };
    commit(&mut world, &[receive(300), settle(dead)]);
    commit(&mut world, &[Operation::Replay { max: 300 }]);
    world.play(&Step::Publish { count: 400, keys: 1, size: 10, options: None });
    commit(&mut world, &[receive(1), receive(1), settle(Verdict::ACK)]);
    for _ in 1..700 {
        commit(&mut world, &[receive(1), settle(Verdict::ACK)]);
    }
    world.drain();
}

#[test]
fn a_serial_receive_goes_on_into_the_log_behind_pages_of_dismissed_replays() {
    let all = Sample { skip: 0, step: 1, max: 600 };
    let mut world = world(Mode::Serial);
    world.play(&Step::Publish { count: 600, keys: 0, size: 10, options: None });
    commit(&mut world, &[Operation::Dismiss(all, Disposition::Settled), receive(1)]);
    commit(&mut world, &[Operation::Redeliver(all)]);
    world.play(&Step::Publish { count: 1, keys: 0, size: 10, options: None });
    commit(&mut world, &[Operation::Dismiss(all, Disposition::Settled)]);
    commit(&mut world, &[receive(1)]);
    world.drain();
}
