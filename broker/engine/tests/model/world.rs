//! Plays a script on one log and the cursors that read it.

use rowmq_api::Mode;
use rowmq_engine::{DeliveryLimits, KeyHash, LogEntry, Millis, Offset, Progress};

use crate::{
    audit,
    cluster::{BROKERS, Cluster, Transaction},
    model::{Model, REPEATED_ACK_WINDOW},
    observer::{Found, Observer},
    script::{MessageOptions, Operation, Settings, Setup, Step},
    storage::{IoStats, Storage},
};

pub const START_TIME: Millis = Millis(1_800_000_000_000);
const MAX_MEMBERS: usize = 3;

pub struct World {
    mode: Mode,
    setup: Setup,
    /// Each message with the time at which it was published.
    log: Vec<(Millis, LogEntry)>,
    tail: Offset,
    /// Never empty.
    members: Vec<Member>,
    now: Millis,
}

/// One cursor, and what is expected of it.
struct Member {
    cluster: Cluster,
    observer: Observer,
}

impl World {
    pub fn new(mode: Mode, setup: &Setup) -> Self {
        let (log, members) = Default::default();
        let mut world =
            Self { mode, setup: setup.clone(), log, tail: setup.start, members, now: START_TIME };
        world.join();
        world
    }

    pub fn io_stats(&self) -> impl Iterator<Item = IoStats> {
        self.members.iter().map(|member| member.cluster.storage.io_stats)
    }

    pub fn play(&mut self, step: &Step) {
        let (now, members) = (self.now, self.members.len());
        match *step {
            Step::Publish { count, keys, size, options } => {
                for number in (self.log.len()..).take(count) {
                    let key = number.checked_rem(keys).map(|key| KeyHash::of(&key.to_string()));
                    let MessageOptions { filtered_out, ttl, max_attempts, timeout, .. } =
                        options.filter(|it| number % it.nth == 0).unwrap_or_default();
                    let limits = DeliveryLimits {
                        expires_at: ttl.map(|ttl| now + ttl),
                        max_attempts,
                        timeout,
                    };
                    let entry = LogEntry { size, key, limits, filtered_out };
                    self.log.push((now, entry));
                    let entry = as_seen_by(self.setup.settings, &(now, entry));
                    self.members.iter_mut().for_each(|member| member.append(entry));
                }
            }
            Step::Wait(span) => {
                self.now += span;
                for Member { cluster, .. } in &mut self.members {
                    cluster.storage.forget_leases_closed_before(self.now - REPEATED_ACK_WINDOW);
                }
            }
            Step::SetClockBack(step) => {
                self.now = now - step;
                for member in &mut self.members {
                    member.commit(0, now - step, |observer, transaction| {
                        transaction.rewind(step);
                        observer.model.rewind(step);
                        None
                    });
                }
            }
            Step::Change { settings, broker } => self.change(settings, broker),
            Step::Crash { broker } => {
                self.members.iter_mut().for_each(|it| it.cluster.crash(broker))
            }
            Step::Transaction { member, broker, ref operations, commits } => {
                let member = &mut self.members[member % members];
                if commits {
                    member.commit(broker, now, |observer, it| observer.run(it, operations));
                } else {
                    member.observer.clone().run(&mut member.cluster.begin(broker, now), operations);
                }
            }
            Step::Join if members < MAX_MEMBERS => self.join(),
            Step::Leave { member } if members > 1 => drop(self.members.remove(member % members)),
            Step::Join | Step::Leave { .. } => {}
            Step::Trim => {
                let floors = self.members.iter().map(|member| member.cluster.storage.floor());
                self.tail = floors.fold(self.head(), Offset::min).max(self.tail);
                self.members.iter_mut().for_each(|member| member.cluster.storage.tail = self.tail);
            }
            Step::Seek { member, broker, percent } => {
                let to = self.tail + (self.head() - self.tail) * percent / 100;
                self.members[member % members].commit(broker, now, |observer, transaction| {
                    transaction.seek(to);
                    observer.model.seek(to);
                    None
                });
            }
        }
    }

    /// Lets every lease and wait run out, then acks all that comes. Nothing may pin the log.
    pub fn drain(&mut self) {
        self.play(&Step::Wait(REPEATED_ACK_WINDOW));
        self.members.iter_mut().for_each(|member| member.drain(self.now));
        self.play(&Step::Trim);
        assert_eq!(self.tail, self.head());
    }

    fn head(&self) -> Offset {
        self.setup.start + self.log.len() as i64
    }

    fn change(&mut self, settings: Settings, broker: usize) {
        let expires_sooner =
            settings.ttl.is_some_and(|new| self.setup.settings.ttl.is_none_or(|old| new < old));
        self.setup.settings = settings;
        let log: Vec<_> = self.log.iter().map(|message| as_seen_by(settings, message)).collect();
        for member in &mut self.members {
            let Member { cluster, observer } = member;
            observer.model.change(
                settings.retry(),
                settings.timeout,
                &log,
                cluster.storage.progress.next,
            );
            (cluster.retry, cluster.has_ttl) = (settings.retry(), settings.ttl.is_some());
            cluster.storage.replace_log(log.clone());
            // A longer `ttl` must hold even if no broker updates the waiting retries.
            if expires_sooner || broker > 0 {
                member.commit(broker, self.now, |_, transaction| {
                    transaction.update_retry_expiries();
                    None
                });
            }
        }
    }

    fn join(&mut self) {
        let Setup { start, segment, settings, max_listed } = self.setup;
        let (retry, timeout) = (settings.retry(), settings.timeout);
        let mut member = Member {
            observer: Observer::new(Model::new(self.mode, retry.clone(), timeout, start)),
            cluster: Cluster::new(self.mode, retry, Storage::new(start, segment)),
        };
        member.cluster.has_ttl = settings.ttl.is_some();
        member.cluster.max_listed = max_listed;
        self.log.iter().for_each(|message| member.append(as_seen_by(settings, message)));
        let (storage, head) = (&mut member.cluster.storage, self.head());
        storage.progress = Progress::starting_at(head, storage.bytes_before(head));
        storage.tail = self.tail;
        member.observer.model.seek(head);
        self.members.push(member);
    }
}

fn as_seen_by(settings: Settings, &(published_at, mut entry): &(Millis, LogEntry)) -> LogEntry {
    entry.limits.expires_at =
        entry.limits.expires_at.or(settings.ttl.map(|ttl| published_at + ttl));
    entry.filtered_out &= !settings.wants_all;
    entry
}

impl Member {
    fn append(&mut self, entry: LogEntry) {
        self.observer.model.publish(entry);
        self.cluster.storage.append([entry]);
    }

    fn drain(&mut self, now: Millis) {
        self.commit(0, now, |observer, transaction| {
            observer.run(transaction, &[Operation::ExpireLeases])
        });
        // An audit looks at every message, so a commit makes more receives than the one before.
        for round in 0.. {
            let found = self.commit(round % BROKERS, now, |observer, transaction| {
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
        now: Millis,
        work: impl FnOnce(&mut Observer, &mut Transaction) -> Option<Found>,
    ) -> Option<Found> {
        let mut transaction = self.cluster.begin(broker, now);
        let found = work(&mut self.observer, &mut transaction);
        transaction.commit();
        let storage = &self.cluster.storage;
        self.observer.catch_up(storage, now);
        audit::stored(&self.observer.model, storage, now);
        let progress = storage.progress;
        if found == Some(Found::Nothing) && progress.lease_expiry_at > now {
            // A Serial cursor stops short of the end while its partition is busy.
            let stops = self.observer.model.mode == Mode::Serial
                && progress.in_flight + progress.in_lanes > 0;
            let spins = progress.has_work(if stops { progress.next } else { storage.head() }, now);
            assert!(!spins, "a waiting poll would spin on {progress:?}");
        }
        found
    }
}
