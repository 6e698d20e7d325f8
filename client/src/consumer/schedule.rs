//! Decides which of the messages that a consumer holds may start. It does no I/O.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use rowmq_api::{Delivery, Name, Receipt};
use tokio::time::Instant;

type Key = (Name, String);

/// A message whose handler has started.
#[derive(Debug)]
pub struct Started {
    pub receipt: Receipt,
    key: Option<Key>,
}

#[derive(Default)]
pub struct Schedule {
    /// May start now, in the order of arrival. It has at most one message of a key.
    ready: BTreeMap<u64, Delivery>,
    /// For each key with a message that is ready or running, those that wait behind it.
    behind: HashMap<Key, VecDeque<(u64, Delivery)>>,
    /// Until when each message is known to be held, from its arrival until it is settled.
    leases: HashMap<Receipt, Instant>,
    arrivals: u64,
    /// Messages that will never start, and have to be released.
    abandoned: Vec<Receipt>,
}

fn key_of(delivery: &Delivery) -> Option<Key> {
    Some((delivery.topic.clone(), delivery.order_key.clone()?))
}

impl Schedule {
    pub fn add(&mut self, deliveries: Vec<Delivery>, held_until: Instant) {
        for delivery in deliveries {
            self.arrivals += 1;
            self.leases.insert(delivery.receipt.clone(), held_until);
            if let Some(key) = key_of(&delivery) {
                if let Some(queue) = self.behind.get_mut(&key) {
                    queue.push_back((self.arrivals, delivery));
                    continue;
                }
                self.behind.insert(key, VecDeque::new());
            }
            self.ready.insert(self.arrivals, delivery);
        }
    }

    /// The next message to handle. One whose lease has ended may be with another consumer by
    /// now, so it is abandoned, along with the rest of its key.
    pub fn start(&mut self, now: Instant) -> Option<(Started, Delivery)> {
        loop {
            let (_, delivery) = self.ready.pop_first()?;
            let started = Started { receipt: delivery.receipt.clone(), key: key_of(&delivery) };
            if self.leases.get(&started.receipt).is_some_and(|until| now < *until) {
                return Some((started, delivery));
            }
            self.abandoned.push(delivery.receipt);
            self.failed(&started);
        }
    }

    /// Lets the key's next message start.
    pub fn succeeded(&mut self, message: &Started) {
        let Some(key) = &message.key else { return };
        match self.behind.get_mut(key).and_then(VecDeque::pop_front) {
            Some((arrival, next)) => drop(self.ready.insert(arrival, next)),
            None => drop(self.behind.remove(key)),
        }
    }

    /// Abandons the rest of the key, which must not overtake the retry.
    pub fn failed(&mut self, message: &Started) {
        let rest = message.key.as_ref().and_then(|key| self.behind.remove(key));
        self.abandoned.extend(rest.into_iter().flatten().map(|(_, delivery)| delivery.receipt));
    }

    /// Abandons every message that has not started.
    pub fn clear(&mut self) {
        let behind = self.behind.drain().flat_map(|(_, queue)| queue);
        let unstarted = std::mem::take(&mut self.ready).into_iter().chain(behind);
        self.abandoned.extend(unstarted.map(|(_, delivery)| delivery.receipt));
    }

    pub fn take_abandoned(&mut self) -> Vec<Receipt> {
        std::mem::take(&mut self.abandoned)
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rowmq_api::MessageId;

    use super::*;

    const LEASE: Duration = Duration::from_secs(30);

    /// Holds a message for each word: `a1` is of the key `a`, and `-1` has no key.
    fn holding(words: &str, now: Instant) -> Schedule {
        let deliveries = words.split(' ').map(|word| {
            let (topic, receipt) = ("t".parse().unwrap(), Receipt(word.to_owned()));
            let mut one =
                Delivery::new(MessageId(1), topic, "".into(), Default::default(), receipt);
            one.order_key = Some(word[..1].to_owned()).filter(|key| key != "-");
            one
        });
        let mut schedule = Schedule::default();
        schedule.add(deliveries.collect(), now + LEASE);
        schedule
    }

    fn start_all(schedule: &mut Schedule, now: Instant) -> Vec<Started> {
        std::iter::from_fn(|| schedule.start(now)).map(|(started, _)| started).collect()
    }

    fn words(started: &[Started]) -> Vec<&str> {
        started.iter().map(|one| one.receipt.0.as_str()).collect()
    }

    fn abandoned(schedule: &mut Schedule) -> Vec<String> {
        schedule.take_abandoned().into_iter().map(|receipt| receipt.0).collect()
    }

    #[test]
    fn a_key_goes_on_after_a_success_and_stops_after_a_failure() {
        let now = Instant::now();
        let mut schedule = holding("a1 a2 b1 -1 b2 -2 b3", now);
        let first = start_all(&mut schedule, now);
        assert_eq!(words(&first), ["a1", "b1", "-1", "-2"]);
        schedule.succeeded(&first[0]);
        schedule.failed(&first[1]);
        schedule.failed(&first[2]);
        let second = start_all(&mut schedule, now);
        assert_eq!(words(&second), ["a2"]);
        assert_eq!(abandoned(&mut schedule), ["b2", "b3"]);
        schedule.succeeded(&second[0]);
        assert!(schedule.behind.is_empty());
    }

    #[test]
    fn only_a_message_that_is_still_held_starts() {
        let now = Instant::now();
        let mut schedule = holding("a1 a2 b1 c1", now);
        let [a1, a2, b1] = ["a1", "a2", "b1"].map(|word| Receipt(word.to_owned()));
        schedule.extended(&[a1.clone(), a2, b1], vec![a1], now + LEASE * 2);
        assert_eq!(words(&start_all(&mut schedule, now + LEASE)), ["b1"]);
        assert_eq!(abandoned(&mut schedule), ["a1", "a2", "c1"]);
    }

    #[test]
    fn clearing_spares_what_runs() {
        let now = Instant::now();
        let mut schedule = holding("a1 a2 b1", now);
        let (running, _) = schedule.start(now).unwrap();
        schedule.clear();
        schedule.succeeded(&running);
        assert!(!schedule.has_ready());
        assert_eq!(abandoned(&mut schedule), ["b1", "a2"]);
    }
}
