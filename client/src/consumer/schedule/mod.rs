//! Decides which of the messages that a consumer holds may start. It does no I/O.

#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    time::Duration,
};

use rowmq_api::{Delivery, MessageId, Name, Receipt};
use tokio::time::Instant;

/// A handler is cancelled a tenth of its timeout early, and at most this much, so that its outcome
/// still reaches the broker in time.
const LONGEST_MARGIN: Duration = Duration::from_millis(500);

type Key = (Name, String);

/// What one call of the handler gets: `size` messages, or those that came `within` of the first.
#[derive(Clone, Copy)]
pub struct Portion {
    pub size: usize,
    pub within: Duration,
}

impl Portion {
    pub const ONE: Self = Self { size: 1, within: Duration::ZERO };
}

/// The clock of a message with a timeout, which runs from its receive.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    arrived: Instant,
    pub timeout: Duration,
}

impl Clock {
    /// A longer wait would take too much of the handler's time.
    fn start_by(self) -> Instant {
        self.arrived + self.timeout / 10
    }

    pub fn cancel_at(self) -> Instant {
        self.arrived + (self.timeout - (self.timeout / 10).min(LONGEST_MARGIN))
    }

    /// Whether less than a quarter of the allowed wait has passed.
    pub fn is_prompt(self, now: Instant) -> bool {
        now <= self.arrived + self.timeout / 40
    }
}

/// A message whose handler has started.
#[derive(Debug)]
pub struct Started {
    pub id: MessageId,
    pub receipt: Receipt,
    pub key: Option<Key>,
}

/// The messages for one call of the handler, in the order of their arrival.
pub struct Job {
    pub started: Vec<Started>,
    pub deliveries: Vec<Delivery>,
    /// That of the first message. The others have the same timeout.
    pub clock: Option<Clock>,
}

struct Waiting {
    place: u64,
    arrived: Instant,
    delivery: Delivery,
}

impl Waiting {
    fn key(&self) -> Option<Key> {
        Some((self.delivery.topic.clone(), self.delivery.order_key.clone()?))
    }

    fn clock(&self) -> Option<Clock> {
        let timeout = self.delivery.timeout?.min(rowmq_api::limits::LEASE).duration();
        Some(Clock { arrived: self.arrived, timeout })
    }

    fn start_by(&self) -> Option<Instant> {
        self.clock().map(Clock::start_by)
    }
}

#[derive(Default)]
pub struct Schedule {
    /// May start now, in the order of arrival. It has at most one message of a key.
    ready: BTreeMap<u64, Waiting>,
    /// For each key with a message that is ready or running, those that wait behind it.
    behind: HashMap<Key, VecDeque<Waiting>>,
    /// Until when each message is known to be held, from its arrival until it is settled.
    leases: HashMap<Receipt, Instant>,
    arrivals: u64,
    /// No waiting message is overdue before this.
    review_at: Option<Instant>,
    /// Messages that will never start, and have to be released.
    abandoned: Vec<Receipt>,
}

impl Schedule {
    pub fn add(&mut self, deliveries: Vec<Delivery>, now: Instant, lease: Duration) {
        for delivery in deliveries {
            self.arrivals += 1;
            self.leases.insert(delivery.receipt.clone(), now + lease);
            let message = Waiting { place: self.arrivals, arrived: now, delivery };
            self.review_at = self.review_at.into_iter().chain(message.start_by()).min();
            if let Some(key) = message.key() {
                if let Some(queue) = self.behind.get_mut(&key) {
                    queue.push_back(message);
                    continue;
                }
                self.behind.insert(key, VecDeque::new());
            }
            self.ready.insert(message.place, message);
        }
    }

    /// When an idle handler is to start on what is ready, if nothing more arrives.
    pub fn due_at(&self, portion: Portion) -> Option<Instant> {
        let first = self.ready.values().next()?.arrived;
        let (mut count, mut due) = (0, first.checked_add(portion.within));
        for head in self.ready.values() {
            let rest = head.key().and_then(|key| self.behind.get(&key));
            for message in [head].into_iter().chain(rest.into_iter().flatten()) {
                count += 1;
                if count >= portion.size {
                    return Some(first);
                }
                due = due.into_iter().chain(message.start_by()).min();
            }
        }
        due
    }

    /// The next messages to handle, if they are due.
    pub fn start(&mut self, portion: Portion, now: Instant) -> Option<Job> {
        let mut taken = Vec::new();
        while taken.is_empty() {
            self.due_at(portion).filter(|due| *due <= now)?;
            taken = self.take(portion.size, now);
        }
        taken.sort_unstable_by_key(|message| message.place);
        let started = taken.iter().map(|message| Started {
            id: message.delivery.id,
            receipt: message.delivery.receipt.clone(),
            key: message.key(),
        });
        let (started, clock) = (started.collect(), taken[0].clock());
        Some(Job { started, clock, deliveries: taken.into_iter().map(|it| it.delivery).collect() })
    }

    /// Takes whole runs of a key, which leaves the other keys to other handlers. All have one
    /// timeout, so that no message fails of a neighbour's.
    fn take(&mut self, size: usize, now: Instant) -> Vec<Waiting> {
        let mut taken: Vec<Waiting> = Vec::new();
        let fits = |taken: &[Waiting], next: &Waiting| {
            taken.len() < size
                && taken.first().is_none_or(|first| first.delivery.timeout == next.delivery.timeout)
        };
        while let Some(head) = self.ready.first_entry().filter(|head| fits(&taken, head.get())) {
            let head = head.remove();
            if !is_held(&self.leases, &head, now) {
                self.abandon(head);
                continue;
            }
            let mut rest = head.key().and_then(|key| self.behind.get_mut(&key));
            taken.push(head);
            while let Some(next) = rest.as_mut().and_then(|rest| {
                rest.pop_front_if(|next| fits(&taken, next) && is_held(&self.leases, next, now))
            }) {
                taken.push(next);
            }
        }
        taken
    }

    /// Lets each key's next message start. If one of the key has failed, the rest are abandoned
    /// instead, as they must not overtake the retry.
    pub fn finished(&mut self, messages: &[Started], outcomes: &[Result<(), impl Sized>]) {
        let mut keys = HashMap::<&Key, bool>::new();
        for (message, outcome) in messages.iter().zip(outcomes) {
            if let Some(key) = &message.key {
                *keys.entry(key).or_default() |= outcome.is_err();
            }
        }
        for (key, failed) in keys {
            let rest = self.behind.get_mut(key).filter(|_| !failed);
            match rest.and_then(VecDeque::pop_front) {
                Some(next) => drop(self.ready.insert(next.place, next)),
                None => self.abandon_behind(key),
            }
        }
    }

    pub fn review_at(&self) -> Option<Instant> {
        self.review_at
    }

    /// Abandons the messages that have waited too long for their timeout, each with the rest of
    /// its key, and tells how many. They come again with a fresh clock.
    pub fn abandon_overdue(&mut self, now: Instant) -> usize {
        if self.review_at.is_none_or(|at| now < at) {
            return 0;
        }
        let is_overdue = |message: &Waiting| message.start_by().is_some_and(|by| by <= now);
        let before = self.abandoned.len();
        let heads: Vec<_> = self.ready.extract_if(.., |_, head| is_overdue(head)).collect();
        heads.into_iter().for_each(|(_, head)| self.abandon(head));
        for queue in self.behind.values_mut() {
            let first = queue.iter().position(is_overdue).unwrap_or(queue.len());
            self.abandoned.extend(queue.drain(first..).map(|it| it.delivery.receipt));
        }
        let waiting = self.ready.values().chain(self.behind.values().flatten());
        self.review_at = waiting.filter_map(Waiting::start_by).min();
        self.abandoned.len() - before
    }

    fn abandon(&mut self, head: Waiting) {
        let key = head.key();
        self.abandoned.push(head.delivery.receipt);
        if let Some(key) = key {
            self.abandon_behind(&key);
        }
    }

    fn abandon_behind(&mut self, key: &Key) {
        let rest = self.behind.remove(key).into_iter().flatten();
        self.abandoned.extend(rest.map(|message| message.delivery.receipt));
    }

    /// Abandons every message that has not started.
    pub fn clear(&mut self) {
        let behind = self.behind.drain().flat_map(|(_, queue)| queue);
        let unstarted = std::mem::take(&mut self.ready).into_values().chain(behind);
        self.abandoned.extend(unstarted.map(|message| message.delivery.receipt));
    }

    pub fn take_abandoned(&mut self) -> Vec<Receipt> {
        std::mem::take(&mut self.abandoned)
    }

    /// The messages whose leases have to be kept alive.
    pub fn held(&self) -> impl ExactSizeIterator<Item = &Receipt> {
        self.leases.keys()
    }

    pub fn extended(&mut self, asked: &[Receipt], stale: Vec<Receipt>, until: Instant) {
        let stale: HashSet<_> = stale.into_iter().collect();
        for receipt in asked {
            if stale.contains(receipt) {
                self.leases.remove(receipt);
            } else if let Some(known) = self.leases.get_mut(receipt) {
                *known = until.max(*known);
            }
        }
    }

    pub fn settled(&mut self, receipts: &[Receipt]) {
        for receipt in receipts {
            self.leases.remove(receipt);
        }
    }
}

/// A message whose lease or timeout has ended may be with another consumer by now.
fn is_held(leases: &HashMap<Receipt, Instant>, message: &Waiting, now: Instant) -> bool {
    leases.get(&message.delivery.receipt).is_some_and(|until| now < *until)
        && message.clock().is_none_or(|clock| now < clock.cancel_at())
}
