//! Plays a script on one log and the cursors that read it.

use rowmq_api::{Mode, Retry, Span, Strategy};
use rowmq_engine::{KeyHash, LogEntry, Millis, Offset, Progress, Terms};

use crate::{
    audit,
    cluster::{BROKERS, Cluster, Transaction},
    model::{ACK_MEMORY, Model},
    observer::{Found, Observer},
    script::{Operation, Setup, Step, Unusual},
    storage::{Storage, Traffic},
};

pub const DAWN: Millis = 1_800_000_000_000;
const MOST_MEMBERS: usize = 3;

pub struct World {
    mode: Mode,
    setup: Setup,
    log: Vec<LogEntry>,
    tail: Offset,
    /// There is always one.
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
            Self { mode, setup: setup.clone(), log, tail: setup.start, members, now: DAWN };
        world.join();
        world
    }

    pub fn traffic(&self) -> impl Iterator<Item = Traffic> {
        self.members.iter().map(|member| member.cluster.storage.traffic)
    }

    pub fn play(&mut self, step: &Step) {
        let (now, members) = (self.now, self.members.len());
        match *step {
            Step::Publish { count, keys, size, unusual } => {
                for number in (self.log.len()..).take(count) {
                    let key = number.checked_rem(keys).map(|key| KeyHash::of(&key.to_string()));
                    let Unusual { unwanted, ttl, max_attempts, timeout, .. } =
                        unusual.filter(|it| number % it.nth == 0).unwrap_or_default();
                    let terms =
                        Terms { expires_at: ttl.map(|ttl| now + ttl), max_attempts, timeout };
                    let entry = LogEntry { size, key, terms, unwanted };
                    self.log.push(entry);
                    self.members.iter_mut().for_each(|member| member.append(entry));
                }
            }
            Step::Wait(millis) => {
                self.now += millis;
                for Member { cluster, .. } in &mut self.members {
                    cluster.storage.forget_leases_closed_before(self.now - ACK_MEMORY);
                }
            }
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
            Step::Join if members < MOST_MEMBERS => self.join(),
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
        self.play(&Step::Wait(ACK_MEMORY));
        self.members.iter_mut().for_each(|member| member.drain(self.now));
        self.play(&Step::Trim);
        assert_eq!(self.tail, self.head());
    }

    fn head(&self) -> Offset {
        self.setup.start + self.log.len() as Offset
    }

    fn join(&mut self) {
        let Setup { start, segment, max_attempts, retry_interval, timeout } = self.setup;
        let mut retry = Retry::fixed(max_attempts, Span::from_millis(retry_interval));
        retry.strategy = Strategy::Linear;
        let mut member = Member {
            observer: Observer::new(Model::new(self.mode, retry.clone(), timeout, start)),
            cluster: Cluster::new(self.mode, retry, Storage::new(start, segment)),
        };
        self.log.iter().for_each(|entry| member.append(*entry));
        let (storage, head) = (&mut member.cluster.storage, self.head());
        storage.progress = Progress::starting_at(head, storage.bytes_before(head));
        storage.tail = self.tail;
        member.observer.model.seek(head);
        self.members.push(member);
    }
}

impl Member {
    fn append(&mut self, entry: LogEntry) {
        self.observer.model.publish(entry);
        self.cluster.storage.append([entry]);
    }

    fn drain(&mut self, now: Millis) {
        self.commit(0, now, |observer, transaction| observer.run(transaction, &[Operation::Lapse]));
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
        if found == Some(Found::Nothing) && progress.lapse_at > now {
            // A Serial cursor stops short of the end while its partition is busy.
            let stops =
                self.observer.model.mode == Mode::Serial && progress.in_flight + progress.aside > 0;
            let spins = progress.has_work(if stops { progress.next } else { storage.head() }, now);
            assert!(!spins, "a waiting poll would spin on {progress:?}");
        }
        found
    }
}
