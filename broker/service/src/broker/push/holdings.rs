//! What a connection holds, and how much more it may be sent. Nothing here reads a clock.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use rowmq_api::{Delivery, MessageId, Receipt};

pub(super) struct Holdings {
    credit: u64,
    most: usize,
    held: HashMap<Receipt, Held>,
}

struct Held {
    id: MessageId,
    since: Instant,
    /// The lease has ended by then, unless it was extended in some other way.
    until: Instant,
}

impl Holdings {
    pub fn new(credit: u64, most: usize) -> Self {
        Self { credit, most, held: HashMap::new() }
    }

    pub fn grant(&mut self, credit: u64) {
        self.credit = self.credit.saturating_add(credit);
    }

    /// How many messages may be sent now.
    pub fn room(&mut self, now: Instant) -> u32 {
        if self.held.len() >= self.most {
            self.held.retain(|_, held| held.until > now);
        }
        self.credit.min(self.most.saturating_sub(self.held.len()) as u64) as u32
    }

    pub fn add(&mut self, messages: &[Delivery], since: Instant, until: Instant) {
        self.credit = self.credit.saturating_sub(messages.len() as u64);
        let entry = |it: &Delivery| (it.receipt.clone(), Held { id: it.id, since, until });
        self.held.extend(messages.iter().map(entry));
    }

    pub fn remove(&mut self, receipts: &[Receipt]) {
        for receipt in receipts {
            self.held.remove(receipt);
        }
    }

    pub fn extend(&mut self, receipts: &[Receipt], until: Instant) {
        for receipt in receipts {
            self.held.entry(receipt.clone()).and_modify(|held| held.until = until);
        }
    }

    /// A message has several if it lapsed and came again.
    pub fn receipts_of(&self, id: MessageId) -> Vec<Receipt> {
        self.receipts(|held| held.id == id)
    }

    pub fn younger_than(&self, age: Duration, now: Instant) -> Vec<Receipt> {
        self.receipts(|held| now < held.since + age)
    }

    pub fn take_all(&mut self) -> Vec<Receipt> {
        self.held.drain().map(|(receipt, _)| receipt).collect()
    }

    fn receipts(&self, wanted: impl Fn(&Held) -> bool) -> Vec<Receipt> {
        self.held.iter().filter(|(_, held)| wanted(held)).map(|(it, _)| it.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delivery(id: i64) -> Delivery {
        let (topic, receipt) = ("orders".parse().unwrap(), Receipt(id.to_string()));
        Delivery::new(MessageId(id), topic, "".into(), jiff::Timestamp::UNIX_EPOCH, receipt)
    }

    #[test]
    fn room_is_bounded_by_the_credit_and_by_what_is_held() {
        let now = Instant::now();
        let [soon, later] = [1, 2].map(|secs| now + Duration::from_secs(secs));
        let mut holdings = Holdings::new(2, 3);
        assert_eq!(holdings.room(now), 2);
        holdings.add(&[1, 2].map(delivery), now, soon);
        assert_eq!(holdings.room(now), 0);
        holdings.grant(u64::MAX);
        holdings.grant(1);
        assert_eq!(holdings.room(now), 1);
        holdings.add(&[delivery(3)], now, soon);
        holdings.extend(&holdings.receipts_of(MessageId(3)), later);
        assert_eq!((holdings.room(now), holdings.room(soon)), (0, 2));
        assert_eq!(holdings.take_all(), [Receipt("3".into())]);
    }
}
