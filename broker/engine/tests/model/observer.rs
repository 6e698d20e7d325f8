//! Performs operations on one cursor and on its model, side by side.

use std::collections::BTreeSet;

use rowmq_api::{Name, Span};
use rowmq_engine::{Grant, Handle, Millis, Offset, Verdict};

use crate::{
    audit,
    cluster::Transaction,
    model::{Message, Model, State},
    script::{Operation, Part, Pick, Sample},
    storage::Storage,
};

const ANSWER_BYTES: u64 = 8 << 20;

/// All that is known outside the engine. A rollback takes it back too, since nobody was answered.
#[derive(Clone)]
pub struct Observer {
    pub model: Model,
    /// The receipts of each receive that got something.
    receipts: Vec<Vec<Handle>>,
    tokens: BTreeSet<i64>,
    /// A receive of this transaction may have dropped void messages that the model still has.
    unsure: bool,
}

/// What a receive has found.
#[derive(PartialEq, Eq)]
pub enum Found {
    Messages,
    NothingYet,
    Nothing,
}

impl Observer {
    pub fn new(model: Model) -> Self {
        Self { model, receipts: Vec::new(), tokens: BTreeSet::new(), unsure: false }
    }

    /// Learns from a commit which void messages are gone.
    pub fn catch_up(&mut self, storage: &Storage, now: Millis) {
        if std::mem::take(&mut self.unsure) {
            let originals = storage.tickets().filter(|ticket| !ticket.replayed);
            let in_lanes: BTreeSet<_> = originals.map(|ticket| ticket.offset).collect();
            self.model.catch_up(|at| at >= storage.progress.next || in_lanes.contains(&at), now);
        }
    }

    pub fn run(
        &mut self,
        transaction: &mut Transaction,
        operations: &[Operation],
    ) -> Option<Found> {
        let mut found = None;
        for operation in operations {
            found = self.perform(transaction, operation);
            if !self.unsure {
                audit::counters(&self.model, transaction.progress(), transaction.storage().head());
            }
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
            Operation::Dismiss(sample, fate) => {
                let chosen = self.choose(*sample, transaction.now, Message::is_unsettled);
                transaction.dismiss(&chosen, fate);
                chosen.iter().for_each(|(offset, _)| self.model.dismiss(*offset, fate));
            }
            &Operation::Reschedule { sample, wait, attempts_left } => {
                let is_retry = |message: &Message| message.is_waiting() && message.failures > 0;
                let chosen = self.choose(sample, transaction.now, is_retry);
                let at = wait.map(|wait| transaction.now + wait);
                transaction.reschedule(&chosen, at, attempts_left);
                for (offset, _) in chosen {
                    self.model.reschedule(offset, at, attempts_left);
                }
            }
            Operation::Redeliver(sample) => {
                let settled = self.model.offsets(|message| message.state == State::Settled);
                let chosen = sample.of(settled.filter(|offset| transaction.may_copy(*offset)));
                transaction.redeliver(&chosen);
                for offset in chosen {
                    self.model.replay(offset, transaction.progress().next);
                }
            }
        }
        None
    }

    /// Some `wanted` messages that are certain to be there, and whether each is a replay.
    fn choose(
        &self,
        sample: Sample,
        now: Millis,
        wanted: impl Fn(&Message) -> bool,
    ) -> Vec<(Offset, bool)> {
        let all = self.model.offsets(|it| wanted(it) && !(self.unsure && it.is_void(now)));
        let is_replay = |offset| self.model.get(offset).is_some_and(|it| it.replayed);
        sample.of(all).into_iter().map(|offset| (offset, is_replay(offset))).collect()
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
        grant.set_timeout(self.model.timeout.map(Span::from_millis));
        let answer = transaction.grant(&mut grant);
        self.unsure |= self.model.messages.iter().any(|message| message.is_void(now));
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
        let tail = transaction.storage().tail;
        assert!(answer.iter().all(|it| it.ticket.replayed || it.ticket.offset >= tail));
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
    pub fn consume(&mut self, transaction: &mut Transaction) -> Found {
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
