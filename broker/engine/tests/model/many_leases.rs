//! What a step costs while very many leases are open, or very many keys wait.

use std::collections::VecDeque;

use rowmq_api::{Mode, Name, Retry, Span};
use rowmq_engine::{
    DeliveryId, Grant, KeyHash, LogEntry, MAX_LISTED_LEASES, Millis, Offset, Verdict,
};

use crate::{
    audit,
    cluster::{BROKERS, Cluster, Transaction},
    storage::{IoStats, Storage},
    world::START_TIME,
};

const LEASE: Span = Span::from_secs(3600);

/// An `Ordered` group in which each message has a key of its own, and each receive one message.
struct Queue {
    cluster: Cluster,
    now: Millis,
    held: VecDeque<DeliveryId>,
}

fn consumer() -> Name {
    "worker".parse().expect("the name is valid")
}

impl Queue {
    fn holding(leases: usize) -> Self {
        let retry = Retry::fixed(16, LEASE);
        let mut cluster = Cluster::new(Mode::Ordered, retry, Storage::new(Offset(0), 1));
        cluster.max_listed = [Some(MAX_LISTED_LEASES); BROKERS];
        let mut queue = Self { cluster, now: START_TIME, held: VecDeque::new() };
        while queue.held.len() < leases {
            queue.receive((leases - queue.held.len()).min(1000));
        }
        queue
    }

    fn commit<T>(&mut self, work: impl FnOnce(&mut Transaction) -> T) -> T {
        self.now += Span::MILLISECOND;
        let mut transaction = self.cluster.begin(0, self.now);
        let result = work(&mut transaction);
        transaction.commit();
        result
    }

    fn receive(&mut self, count: usize) {
        let storage = &mut self.cluster.storage;
        let entry = |at: Offset| LogEntry {
            key: Some(KeyHash::of(&at.to_string())),
            ..LogEntry::default()
        };
        storage.append(storage.head().up_to(storage.head() + count as i64).map(entry));
        let receive = |it: &mut Transaction| {
            let mut grant = Grant::new(Some(consumer()), 1, it.now + LEASE);
            grant.set_timeout(Some(Span::from_secs(86_400)));
            it.grant(&mut grant)[0].delivery_id
        };
        let held = self.commit(|it| Vec::from_iter((0..count).map(|_| receive(it))));
        self.held.extend(held);
    }

    fn settle_oldest(&mut self, count: usize, verdict: &Verdict) {
        let oldest = Vec::from_iter(self.held.drain(..count));
        assert_eq!(self.commit(|it| it.settle(&oldest, verdict)), []);
    }

    fn cost(&mut self, is_cached: bool, work: impl FnOnce(&mut Self)) -> IoStats {
        if !is_cached {
            self.cluster.crash(0);
        }
        self.cluster.storage.io_stats = IoStats::default();
        work(self);
        self.cluster.storage.io_stats
    }

    /// The costs of an ack, a receive, a nack and a receive.
    fn costs(&mut self, is_cached: bool) -> [IoStats; 4] {
        [
            self.cost(is_cached, |it| it.settle_oldest(1, &Verdict::ACK)),
            self.cost(is_cached, |it| it.receive(1)),
            self.cost(is_cached, |it| it.settle_oldest(1, &NACK)),
            self.cost(is_cached, |it| it.receive(1)),
        ]
    }
}

const NACK: Verdict = Verdict::Nack { reason: None, delay: None, dead: false };
/// A receive needs the log, and nothing else needs anything.
const ONLY_THE_LOG: [usize; 4] = [0, 1, 0, 1];

#[test]
fn a_step_costs_the_same_with_a_hundred_thousand_leases_as_with_a_thousand() {
    let [mut few, mut many] = [1000, 100_000].map(Queue::holding);
    assert_eq!(many.cluster.storage.lease_index.lease_count(), 100_000 - MAX_LISTED_LEASES);
    let cached = many.costs(true);
    assert_eq!(cached.map(|cost| cost.needs), ONLY_THE_LOG);
    assert_eq!(cached, few.costs(true));
    assert_eq!(many.costs(false), few.costs(false));
    let progress = many.cluster.storage.progress;
    assert_eq!((progress.in_flight, progress.floor), (100_000, Offset(4)));
}

#[test]
fn a_cached_cursor_reads_no_lane_however_many_keys_wait() {
    let mut queue = Queue::holding(20_002);
    (0..4).for_each(|_| queue.settle_oldest(5000, &NACK));
    assert_eq!(queue.costs(true).map(|cost| cost.needs), ONLY_THE_LOG);

    // A cursor that has not seen the lanes looks for a key's lane once, and not again at the ack.
    queue.settle_oldest(2, &Verdict::ACK);
    assert_eq!(queue.cost(false, |it| it.receive(1)).needs, 2);
    assert_eq!(queue.cost(true, |it| it.settle_oldest(1, &Verdict::ACK)).needs, 0);
}

#[test]
fn indexed_leases_expire_in_bounded_steps() {
    let mut queue = Queue::holding(20_000);
    queue.now += LEASE;
    let mut expired = 0;
    while expired < 20_000 {
        let before = expired;
        let cost = queue.cost(false, |it| expired += it.commit(|it| it.expire_leases()));
        assert!(expired > before && cost.leases_read < 9000, "{cost:?}");
    }
    assert_eq!(queue.cluster.storage.state.lease_index, None);
}

#[test]
fn a_lease_does_not_expire_in_a_commit_that_has_not_seen_its_consumer() {
    let mut queue = Queue::holding(5000);
    let other: Name = "other".parse().unwrap();
    queue.cluster.storage.append([LogEntry::default(); 1000]);
    queue.commit(|it| {
        for _ in 0..1000 {
            // Only the first of these are indexed, and they come after all of the first consumer's.
            let name = if it.progress().next < Offset(5500) { other.clone() } else { consumer() };
            let mut grant = Grant::new(Some(name), 1, it.now + LEASE);
            grant.set_timeout(Some(Span::from_secs(86_400)));
            assert_eq!(it.grant(&mut grant).len(), 1);
        }
    });
    queue.now += LEASE;
    queue.cluster.crash(0);
    let mut renew = || {
        queue.commit(|it| {
            let now = it.now;
            let names = it.run(|cursor, _| cursor.overdue_consumers(now));
            for name in &names {
                it.run(|it, retry| {
                    it.renew_or_release_sequential(name, Some(now + LEASE), retry, now)
                });
            }
            assert_eq!(it.expire_leases(), 0);
            names
        })
    };
    assert_eq!([renew(), renew(), renew()], [vec![consumer()], vec![other], vec![]]);
}

#[test]
fn bounds_that_a_commit_leaves_too_low_are_corrected_by_the_next() {
    let mut queue = Queue::holding(1000);
    queue.cluster.crash(0);
    let oldest = Vec::from_iter(queue.held.drain(..100));
    let mut transaction = queue.cluster.begin(0, queue.now);
    transaction.settle(&oldest, &Verdict::ACK);
    transaction.commit_without_bounds();
    assert_eq!(queue.cluster.storage.progress.floor, Offset(0));

    queue.cluster.crash(0);
    queue.commit(|it| it.expire_leases());
    assert_eq!(queue.cluster.storage.progress.floor, Offset(100));
    assert_eq!(queue.commit(|it| it.run(|cursor, _| cursor.holders())).len(), 900);
    queue.settle_oldest(900, &Verdict::ACK);
    audit::nothing_left(&queue.cluster.storage);
}
