//! Brokers that share one storage, each with its own cached cursor.

use std::collections::BTreeSet;

use rowmq_api::{Mode, Name, Retry, Span};
use rowmq_engine::{
    Cursor, DeliveryId, Disposition, Grant, Granted, Millis, Need, Offset, Progress,
    SelectedMessage, Verdict,
};

use crate::storage::Storage;

pub const BROKERS: usize = 3;
/// An operation that returns more needs than this is in an endless loop.
const MAX_NEEDS: usize = 50_000;

/// For each broker, the most leases that it lists in a cursor's row, if it uses the lease index.
pub type MaxListed = [Option<usize>; BROKERS];

pub struct Cluster {
    pub storage: Storage,
    mode: Mode,
    pub retry: Retry,
    pub has_ttl: bool,
    pub max_listed: MaxListed,
    /// Each broker's cursor, and the version of the storage that it has seen.
    cached: [Option<(u64, Cursor)>; BROKERS],
}

impl Cluster {
    pub fn new(mode: Mode, retry: Retry, storage: Storage) -> Self {
        Self {
            storage,
            mode,
            retry,
            has_ttl: false,
            max_listed: MaxListed::default(),
            cached: Default::default(),
        }
    }

    pub fn begin(&mut self, broker: usize, now: Millis) -> Transaction<'_> {
        let (progress, state) = (self.storage.progress, self.storage.state.clone());
        let mut cursor = match self.cached[broker].take() {
            Some((version, cursor)) if version == self.storage.version => cursor,
            Some((_, cursor)) => cursor.refresh(progress, state),
            None => Cursor::new(self.mode, progress, state),
        };
        cursor.set_topic_has_ttl(self.has_ttl);
        cursor.set_max_listed_leases(self.max_listed[broker]);
        Transaction { cluster: self, broker, cursor, now, replayed: BTreeSet::new() }
    }

    pub fn crash(&mut self, broker: usize) {
        self.cached[broker] = None;
    }
}

/// Dropping a transaction rolls it back, and the broker loses its cached cursor.
pub struct Transaction<'a> {
    pub now: Millis,
    cluster: &'a mut Cluster,
    broker: usize,
    cursor: Cursor,
    replayed: BTreeSet<Offset>,
}

impl Transaction<'_> {
    pub fn storage(&self) -> &Storage {
        &self.cluster.storage
    }

    pub fn progress(&self) -> &Progress {
        self.cursor.progress()
    }

    pub fn is_saturated(&self) -> bool {
        self.cursor.is_saturated()
    }

    pub fn grant(&mut self, grant: &mut Grant) -> Vec<Granted> {
        let (head, now) = (self.storage().head(), self.now);
        grant.set_max_attempts(self.cluster.retry.max_attempts);
        self.run(|cursor, _| cursor.grant(grant, head, now))
    }

    pub fn settle(&mut self, delivery_ids: &[DeliveryId], verdict: &Verdict) -> Vec<DeliveryId> {
        let now = self.now;
        self.run(|cursor, retry| cursor.settle(delivery_ids, verdict, retry, now))
    }

    pub fn held_by(&mut self, consumer: &Name) -> Vec<DeliveryId> {
        self.run(|cursor, _| cursor.held_by(consumer))
    }

    /// One bounded step. Returns how many messages it took back.
    pub fn expire_leases(&mut self) -> i64 {
        let (before, now) = (self.progress().in_flight, self.now);
        self.run(|cursor, retry| cursor.expire_leases(retry, now));
        before - self.progress().in_flight
    }

    /// Replays the first `max` of the committed dead letters, and returns their offsets.
    pub fn replay(&mut self, max: usize) -> Vec<Offset> {
        let (storage, now) = (self.storage(), self.now);
        let offsets = storage.dead.keys().filter(|offset| !self.replayed.contains(offset));
        let offsets: Vec<_> = offsets.copied().take(max).collect();
        let dead: Vec<_> = offsets.iter().map(|offset| (*offset, storage.entry(*offset))).collect();
        self.run(|cursor, _| cursor.replay(&dead, now));
        self.replayed.extend(&offsets);
        offsets
    }

    pub fn dismiss(&mut self, messages: &[(Offset, bool)], disposition: &Disposition) {
        let (selection, now) = (self.selection(messages), self.now);
        self.run(|cursor, _| cursor.dismiss(&selection, disposition, now));
    }

    pub fn reschedule(
        &mut self,
        messages: &[(Offset, bool)],
        at: Option<Millis>,
        left: Option<u32>,
    ) {
        let (selection, now) = (self.selection(messages), self.now);
        self.run(|cursor, _| cursor.reschedule(&selection, at, left, now));
    }

    /// A transaction stores or deletes a message's copy once.
    pub fn may_copy(&self, offset: Offset) -> bool {
        !self.replayed.contains(&offset) && !self.storage().replays.contains(&offset)
    }

    pub fn redeliver(&mut self, offsets: &[Offset]) {
        let messages = Vec::from_iter(offsets.iter().map(|at| (*at, self.storage().entry(*at))));
        let now = self.now;
        self.run(|cursor, _| cursor.redeliver(&messages, now));
        self.replayed.extend(offsets);
    }

    /// A seek has a transaction to itself, which must commit.
    pub fn seek(&mut self, offset: Offset) {
        let (bytes, now) = (self.storage().bytes_before(offset), self.now);
        self.run(|cursor, _| cursor.seek(offset, bytes, now));
        self.cluster.storage.clear_for_seek(offset);
    }

    /// A rewind has a transaction to itself, which must commit.
    pub fn rewind(&mut self, step: Span) {
        self.run(|cursor, _| cursor.rewind(step));
        self.cluster.storage.rewind_lanes(step);
    }

    pub fn update_retry_expiries(&mut self) {
        let (lanes, now) = (Vec::from_iter(self.storage().lanes.keys().copied()), self.now);
        self.run(|cursor, _| cursor.update_retry_expiries(&lanes, now));
    }

    /// Takes each message's offset, and whether it is a replay.
    fn selection(&self, messages: &[(Offset, bool)]) -> Vec<SelectedMessage> {
        let entry = |offset| self.storage().entry(offset);
        let select =
            |&(offset, replayed)| SelectedMessage { offset, entry: entry(offset), replayed };
        messages.iter().map(select).collect()
    }

    pub fn commit(mut self) {
        self.run(|cursor, _| cursor.require_bounds());
        self.commit_without_bounds();
    }

    pub fn commit_without_bounds(mut self) {
        if let Some(changes) = self.cursor.take_changes() {
            self.cluster.storage.apply(&self.replayed, changes);
        }
        assert_eq!(self.cursor.take_changes(), None, "changes are handed over once");
        self.cluster.cached[self.broker] = Some((self.cluster.storage.version, self.cursor));
    }

    pub fn run<T>(
        &mut self,
        mut operation: impl FnMut(&mut Cursor, &Retry) -> Result<T, Need>,
    ) -> T {
        for _ in 0..MAX_NEEDS {
            match operation(&mut self.cursor, &self.cluster.retry) {
                Ok(result) => return result,
                Err(need) => self.cluster.storage.supply(&need, &mut self.cursor),
            }
        }
        panic!("the operation never has all that it needs");
    }
}
