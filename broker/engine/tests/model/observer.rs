//! Performs operations on one cursor and on its model, side by side.

use std::collections::BTreeSet;

use rowmq_api::{Name, Span};
use rowmq_engine::{DeliveryId, Grant, Millis, Offset, Verdict};

use crate::{
    audit,
    cluster::Transaction,
    model::{Message, Model, State},
    script::{Operation, Part, Pick, Sample},
    storage::Storage,
};

const MAX_RECEIVE_BYTES: u64 = 8 << 20;

/// All that is known outside the engine. A rollback undoes this too, because no client got a reply.
#[derive(Clone)]
pub struct Observer {
    pub model: Model,
    /// The receipts of each receive that got something.
    receipts: Vec<Vec<DeliveryId>>,
    tokens: BTreeSet<i64>,
    /// A receive of this transaction may have dropped droppable messages that the model still has.
    may_have_dropped: bool,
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
        Self { model, receipts: Vec::new(), tokens: BTreeSet::new(), may_have_dropped: false }
    }

    /// Learns from a commit which droppable messages are gone.
    pub fn catch_up(&mut self, storage: &Storage, now: Millis) {
        if std::mem::take(&mut self.may_have_dropped) {
            let originals = storage.pending_messages().filter(|pending| !pending.replayed);
            let in_lanes: BTreeSet<_> = originals.map(|pending| pending.offset).collect();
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
            if !self.may_have_dropped {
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
                let delivery_ids: Vec<_> = picks.iter().flat_map(|pick| self.pick(pick)).collect();
                self.settle(transaction, &delivery_ids, verdict);
            }
            &Operation::Deregister { consumer } => {
                let mut held = transaction.held_by(&name(consumer));
                held.sort_by_key(|delivery_id| delivery_id.offset);
                assert_eq!(held, self.model.held_by(&name(consumer)));
                self.settle(transaction, &held, &Verdict::Release);
            }
            Operation::ExpireLeases => {
                while transaction.expire_leases() > 0 {}
                self.model.expire_leases(transaction.now);
            }
            Operation::Replay { max } => {
                for offset in transaction.replay(*max) {
                    self.model.replay(offset, transaction.progress().next);
                }
            }
            Operation::Dismiss(sample, disposition) => {
                let chosen = self.choose(*sample, transaction.now, Message::is_unsettled);
                transaction.dismiss(&chosen, disposition);
                chosen.iter().for_each(|(offset, _)| self.model.dismiss(*offset, disposition));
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
        let all =
            self.model.offsets(|it| wanted(it) && !(self.may_have_dropped && it.must_drop(now)));
        let is_replay = |offset| self.model.get(offset).is_some_and(|it| it.replayed);
        sample.of(all).into_iter().map(|offset| (offset, is_replay(offset))).collect()
    }

    fn receive(
        &mut self,
        transaction: &mut Transaction,
        consumer: &Name,
        max: u32,
        lease: Span,
    ) -> Found {
        let now = transaction.now;
        let mut grant = Grant::new(Some(consumer.clone()), max, now + lease);
        grant.set_timeout(self.model.timeout);
        let received = transaction.grant(&mut grant);
        self.may_have_dropped |= self.model.messages.iter().any(|message| message.must_drop(now));
        if received.is_empty() && grant.is_unfinished() {
            return Found::NothingYet;
        }
        let Some(first) = received.first() else {
            let overlooked = self.model.deliverable(now);
            assert!(overlooked.is_none(), "an empty receive overlooked {overlooked:?}");
            return Found::Nothing;
        };
        let bytes: u64 = received.iter().map(|granted| u64::from(granted.message.size)).sum();
        assert!(received.len() <= max as usize && bytes <= MAX_RECEIVE_BYTES);
        assert!(self.tokens.insert(first.delivery_id.token), "a token was used again");
        let tail = transaction.storage().tail;
        assert!(received.iter().all(|it| it.message.replayed || it.message.offset >= tail));
        self.model.deliver(&received, consumer, now + lease, now);
        self.receipts.push(received.iter().map(|granted| granted.delivery_id).collect());
        Found::Messages
    }

    fn settle(
        &mut self,
        transaction: &mut Transaction,
        delivery_ids: &[DeliveryId],
        verdict: &Verdict,
    ) {
        let stale = BTreeSet::from_iter(transaction.settle(delivery_ids, verdict));
        for delivery_id in delivery_ids {
            if let Some(expected) = self.model.is_stale(*delivery_id, verdict, transaction.now) {
                assert_eq!(stale.contains(delivery_id), expected, "staleness of {delivery_id:?}");
            }
        }
        self.model.settle(delivery_ids, verdict, transaction.now);
    }

    /// Receives a batch and acks it.
    pub fn consume(&mut self, transaction: &mut Transaction) -> Found {
        let found = self.receive(transaction, &name(0), 300, Span::MILLISECOND);
        if found == Found::Messages {
            let delivery_ids = self.pick(&Pick { age: 0, part: Part::All });
            self.settle(transaction, &delivery_ids, &Verdict::ACK);
        }
        found
    }

    fn pick(&self, Pick { age, part }: &Pick) -> Vec<DeliveryId> {
        let Some(batch) = self.receipts.iter().rev().cycle().nth(*age) else { return Vec::new() };
        let all = batch.iter().copied();
        match *part {
            Part::All => all.collect(),
            Part::Backwards => all.rev().collect(),
            Part::One(index) => vec![batch[index % batch.len()]],
            Part::First(count) => all.take(count).collect(),
            Part::EveryNth(nth) => all.skip(1).step_by(nth).collect(),
            Part::Shifted { tokens, offsets } => all
                .map(|real| DeliveryId {
                    token: real.token + tokens,
                    offset: real.offset + offsets,
                })
                .collect(),
        }
    }
}

fn name(consumer: u8) -> Name {
    format!("consumer-{consumer}").parse().expect("the name is valid")
}
