//! Plays a script on the engine and on the model, side by side.

use std::collections::BTreeSet;

use rowmq_api::{Mode, Name, Retry, Span, Strategy};
use rowmq_engine::{Grant, Handle, KeyHash, LogEntry, Millis, Verdict};

use crate::{
    audit,
    cluster::{BROKERS, Cluster, Transaction},
    model::{ACK_MEMORY, Model},
    script::{Operation, Part, Pick, Setup, Step},
    storage::{Storage, Traffic},
};

pub const DAWN: Millis = 1_800_000_000_000;
const ANSWER_BYTES: u64 = 8 << 20;

pub struct World {
    cluster: Cluster,
    observer: Observer,
    now: Millis,
}

/// All that is known outside the engine. A rollback takes it back too, since nobody was answered.
#[derive(Clone)]
struct Observer {
    model: Model,
    /// The receipts of each receive that got something.
    receipts: Vec<Vec<Handle>>,
    tokens: BTreeSet<i64>,
}

/// What a receive has found.
#[derive(PartialEq, Eq)]
enum Found {
    Messages,
    NothingYet,
    Nothing,
}

impl World {
    pub fn new(mode: Mode, setup: &Setup) -> Self {
        let mut retry = Retry::fixed(setup.max_attempts, Span::from_millis(setup.retry_interval));
        retry.strategy = Strategy::Linear;
        let model = Model::new(mode, retry.clone(), setup.start);
        Self {
            cluster: Cluster::new(mode, retry, Storage::new(setup.start, setup.segment)),
            observer: Observer { model, receipts: Vec::new(), tokens: BTreeSet::new() },
            now: DAWN,
        }
    }

    pub fn traffic(&self) -> Traffic {
        self.cluster.storage.traffic
    }

    pub fn play(&mut self, step: &Step) {
        match step {
            &Step::Publish { count, keys, size } => {
                for number in (self.observer.model.messages.len()..).take(count) {
                    let key = number.checked_rem(keys).map(|key| KeyHash::of(&key.to_string()));
                    self.observer.model.publish(LogEntry { size, key, ..LogEntry::default() });
                    self.cluster.storage.append([LogEntry { size, key, ..LogEntry::default() }]);
                }
            }
            Step::Wait(millis) => {
                self.now += millis;
                self.cluster.storage.forget_leases_closed_before(self.now - ACK_MEMORY);
            }
            Step::Crash { broker } => self.cluster.crash(*broker),
            Step::Transaction { broker, operations, commits: true } => {
                self.commit(*broker, |observer, transaction| observer.run(transaction, operations));
            }
            Step::Transaction { broker, operations, commits: false } => {
                self.observer.clone().run(&mut self.cluster.begin(*broker, self.now), operations);
            }
        }
    }

    /// Lets every lease and wait run out, then acks all that comes. Nothing may be left.
    pub fn drain(&mut self) {
        self.play(&Step::Wait(ACK_MEMORY));
        self.commit(0, |observer, transaction| observer.run(transaction, &[Operation::Lapse]));
        // An audit looks at every message, so a commit makes more receives than the one before.
        for round in 0.. {
            let found = self.commit(round % BROKERS, |observer, transaction| {
                (0..=round * round).map(|_| observer.consume(transaction)).last()
            });
            if found == Some(Found::Nothing) {
                break;
            }
            assert!(round < 100, "the drain does not end");
        }
        assert!(self.observer.model.messages.iter().all(|message| !message.is_unsettled()));
        audit::nothing_left(&self.cluster.storage);
    }

    /// `work` returns what its last operation found, if that was a receive.
    fn commit(
        &mut self,
        broker: usize,
        work: impl FnOnce(&mut Observer, &mut Transaction) -> Option<Found>,
    ) -> Option<Found> {
        let mut transaction = self.cluster.begin(broker, self.now);
        let found = work(&mut self.observer, &mut transaction);
        transaction.commit();
        let storage = &self.cluster.storage;
        audit::stored(&self.observer.model, storage, self.now);
        if found == Some(Found::Nothing) && storage.progress.lapse_at > self.now {
            let spins = storage.progress.has_work(storage.head(), self.now);
            assert!(!spins, "a waiting poll would spin on {:?}", storage.progress);
        }
        found
    }
}

impl Observer {
    fn run(&mut self, transaction: &mut Transaction, operations: &[Operation]) -> Option<Found> {
        let mut found = None;
        for operation in operations {
            found = self.perform(transaction, operation);
            audit::counters(&self.model, transaction.progress(), transaction.storage().head());
        }
        found
    }

    fn perform(&mut self, transaction: &mut Transaction, operation: &Operation) -> Option<Found> {
        match operation {
            &Operation::Receive { consumer, max, lease } => {
                return Some(self.receive(transaction, &name(consumer), max, lease));
            }
            Operation::Settle(picks, verdict) => {
                let handles: Vec<_> = picks.iter().flat_map(|pick| self.pick(pick)).collect();
                self.settle(transaction, &handles, verdict);
            }
            &Operation::Deregister { consumer } => {
                let mut held = transaction.held_by(&name(consumer));
                held.sort_by_key(|handle| handle.offset);
                assert_eq!(held, self.model.held_by(&name(consumer)));
                self.settle(transaction, &held, &Verdict::Release);
            }
            Operation::Lapse => {
                while transaction.lapse() > 0 {}
                self.model.lapse(transaction.now);
            }
            Operation::Replay { most } => {
                for offset in transaction.replay(*most) {
                    self.model.replay(offset, transaction.progress().next);
                }
            }
        }
        None
    }

    fn receive(
        &mut self,
        transaction: &mut Transaction,
        consumer: &Name,
        max: u32,
        lease: Millis,
    ) -> Found {
        let now = transaction.now;
        let mut grant = Grant::new(Some(consumer.clone()), max, now + lease);
        let answer = transaction.grant(&mut grant);
        if answer.is_empty() && grant.is_unfinished() {
            return Found::NothingYet;
        }
        let Some(first) = answer.first() else {
            let overlooked = self.model.deliverable(now);
            assert!(overlooked.is_none(), "an empty receive overlooked {overlooked:?}");
            return Found::Nothing;
        };
        let bytes: u64 = answer.iter().map(|granted| u64::from(granted.ticket.size)).sum();
        assert!(answer.len() <= max as usize && bytes <= ANSWER_BYTES);
        assert!(self.tokens.insert(first.handle.token), "a token was used again");
        self.model.deliver(&answer, consumer, now + lease, now);
        self.receipts.push(answer.iter().map(|granted| granted.handle).collect());
        Found::Messages
    }

    fn settle(&mut self, transaction: &mut Transaction, handles: &[Handle], verdict: &Verdict) {
        let stale = BTreeSet::from_iter(transaction.settle(handles, verdict));
        for handle in handles {
            if let Some(expected) = self.model.is_stale(*handle, verdict, transaction.now) {
                assert_eq!(stale.contains(handle), expected, "staleness of {handle:?}");
            }
        }
        self.model.settle(handles, verdict, transaction.now);
    }

    /// Receives a batch and acks it.
    fn consume(&mut self, transaction: &mut Transaction) -> Found {
        let found = self.receive(transaction, &name(0), 300, 1);
        if found == Found::Messages {
            let handles = self.pick(&Pick { age: 0, part: Part::All });
            self.settle(transaction, &handles, &Verdict::ACK);
        }
        found
    }

    fn pick(&self, Pick { age, part }: &Pick) -> Vec<Handle> {
        let Some(batch) = self.receipts.iter().rev().cycle().nth(*age) else { return Vec::new() };
        let all = batch.iter().copied();
        match *part {
            Part::All => all.collect(),
            Part::Backwards => all.rev().collect(),
            Part::One(index) => vec![batch[index % batch.len()]],
            Part::First(count) => all.take(count).collect(),
            Part::EveryNth(nth) => all.skip(1).step_by(nth).collect(),
            Part::Shifted { tokens, offsets } => all
                .map(|real| Handle { token: real.token + tokens, offset: real.offset + offsets })
                .collect(),
        }
    }
}

fn name(consumer: u8) -> Name {
    format!("consumer-{consumer}").parse().expect("the name is valid")
}
