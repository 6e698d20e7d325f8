//! The messages that a subscriber holds, and how many more it may be sent. The caller passes in the
//! time, so that tests need no clock.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use rowmq_api::{Delivery, MessageId, Receipt};

pub(super) struct InFlight {
    /// How many more messages the consumer has asked for.
    credit: u64,
    /// The most messages that may be unsettled at once.
    limit: usize,
    held: HashMap<Receipt, HeldMessage>,
}

struct HeldMessage {
    id: MessageId,
    sent_at: Instant,
    /// When the lease has expired at the latest, unless it was extended without this subscriber.
    expires_at: Instant,
}

impl InFlight {
    pub fn new(credit: u64, limit: usize) -> Self {
        Self { credit, limit, held: HashMap::new() }
    }

    pub fn add_credit(&mut self, credit: u64) {
        self.credit = self.credit.saturating_add(credit);
    }

    /// How many messages may be sent now. At the limit, messages with expired leases stop counting.
    pub fn capacity(&mut self, now: Instant) -> u32 {
        if self.held.len() >= self.limit {
            self.held.retain(|_, held| held.expires_at > now);
        }
        self.credit.min(self.limit.saturating_sub(self.held.len()) as u64) as u32
    }

    pub fn add(&mut self, messages: &[Delivery], sent_at: Instant, expires_at: Instant) {
        self.credit = self.credit.saturating_sub(messages.len() as u64);
        let entry =
            |it: &Delivery| (it.receipt.clone(), HeldMessage { id: it.id, sent_at, expires_at });
        self.held.extend(messages.iter().map(entry));
    }

    pub fn remove(&mut self, receipts: &[Receipt]) {
        for receipt in receipts {
            self.held.remove(receipt);
        }
    }

    pub fn extend(&mut self, receipts: &[Receipt], expires_at: Instant) {
        for receipt in receipts {
            self.held.entry(receipt.clone()).and_modify(|held| held.expires_at = expires_at);
        }
    }

    /// The receipts of a message. There are several if its lease expired and it was delivered
    /// again.
    pub fn receipts_of(&self, id: MessageId) -> Vec<Receipt> {
        self.receipts(|held| held.id == id)
    }

    pub fn younger_than(&self, age: Duration, now: Instant) -> Vec<Receipt> {
        self.receipts(|held| now < held.sent_at + age)
    }

    pub fn take_all(&mut self) -> Vec<Receipt> {
        self.held.drain().map(|(receipt, _)| receipt).collect()
    }

    fn receipts(&self, wanted: impl Fn(&HeldMessage) -> bool) -> Vec<Receipt> {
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
    fn capacity_is_bounded_by_the_credit_and_by_the_messages_in_flight() {
        let now = Instant::now();
        let [soon, later] = [1, 2].map(|secs| now + Duration::from_secs(secs));
        let mut in_flight = InFlight::new(2, 3);
        assert_eq!(in_flight.capacity(now), 2);
        in_flight.add(&[1, 2].map(delivery), now, soon);
        assert_eq!(in_flight.capacity(now), 0);
        in_flight.add_credit(u64::MAX);
        in_flight.add_credit(1);
        assert_eq!(in_flight.capacity(now), 1);
        in_flight.add(&[delivery(3)], now, soon);
        in_flight.extend(&in_flight.receipts_of(MessageId(3)), later);
        assert_eq!((in_flight.capacity(now), in_flight.capacity(soon)), (0, 2));
        assert_eq!(in_flight.take_all(), [Receipt("3".into())]);
    }
}
