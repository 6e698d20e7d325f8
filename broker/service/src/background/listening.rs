//! Records that this broker is listening, which is what lets registrations run out.
//!
//! A broker knows since when it has reached the database without a break. If the shared record ends
//! before that, and no other broker carries it on, nobody was listening in between.

use std::time::Duration;

use parking_lot::Mutex;
use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;

use super::{Chore, Pace};
use crate::broker::Broker;

/// A longer time between two readings of the database's clock is a break.
const LONGEST_GAP: Millis = 5000;
/// A shorter stall is no break, or a slow database would keep every registration for ever. Only this
/// much of a stall counts as listening at once, and the rest is made up for gradually.
const COUNTED_GAP: Millis = 400;
const LONGEST_LAG: Millis = 2 * LONGEST_GAP;
/// How often the record and the registrations are read, unless a registration ends sooner.
const READ_EVERY: Millis = 1000;
/// How often the record is carried on while consumers are registered and none runs out.
const RECORD_EVERY: Millis = 5000;
/// How long a broker waits after a break for another to show that it was listening meanwhile.
const WAIT_FOR_OTHERS: Millis = RECORD_EVERY + 2 * READ_EVERY;

/// The time in which this broker has reached the database without a break.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Contact {
    since: Millis,
    now: Millis,
    /// The broker counts as having listened up to this. It lags behind `now` after a stall.
    until: Millis,
    /// The record needs no attention before this.
    read_at: Millis,
}

impl Contact {
    /// A clock that jumps, in either direction, is a break as well.
    fn continued(earlier: Option<Self>, now: Millis) -> Self {
        match earlier.filter(|it| (0..=LONGEST_GAP).contains(&(now - it.now))) {
            Some(earlier) => {
                let counted = (now - earlier.now).min(COUNTED_GAP) * 5 / 4;
                let until = (earlier.until + counted).clamp(now - LONGEST_LAG, now);
                Self { now, until, ..earlier }
            }
            None => Self { since: now, now, until: now, read_at: now },
        }
    }

    /// `next_end` is the end of the first registration that outlasts the record.
    fn must_record(self, recorded: Millis, next_end: Option<Millis>) -> bool {
        let Self { since, now, until, .. } = self;
        match next_end {
            // The clock has gone back, or another broker has written since it was read.
            _ if recorded > now + READ_EVERY => true,
            None => recorded < since,
            Some(_) if recorded < since => until - since >= WAIT_FOR_OTHERS,
            Some(end) => end <= until || until - recorded >= RECORD_EVERY,
        }
    }
}

#[derive(Default)]
pub(super) struct Listening {
    contact: Mutex<Option<Contact>>,
}

impl Chore for Listening {
    const NAME: &str = "listening";
    const PAUSE: Duration = Duration::from_millis(250);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        // It is put back only on success, so a step that fails is a break.
        let earlier = self.contact.lock().take();
        // A broker that is stopping accepts no connection.
        if broker.dispatcher.is_draining() {
            return Ok(Pace::Rest);
        }
        let mut session = broker.storage.store.read().await?;
        let now = session.moment().await?.now;
        let mut contact = Contact::continued(earlier, now);
        if now >= contact.read_at {
            let recorded = session.listened_until().await?;
            let next_end = session.next_registration_end(recorded).await?;
            drop(session);
            let next_end_ahead = next_end.filter(|end| *end > now);
            contact.read_at = next_end_ahead.unwrap_or(Millis::MAX).min(now + READ_EVERY);
            if contact.must_record(recorded, next_end) {
                record(broker, contact).await?;
            }
        }
        *self.contact.lock() = Some(contact);
        Ok(Pace::Rest)
    }
}

async fn record(broker: &Broker, contact: Contact) -> Result<()> {
    transact!(broker.storage, |tx| {
        let recorded = tx.lock_listened_until().await?;
        let now = tx.moment().await?.now;
        if recorded > now {
            tx.shorten_extensions(now).await?;
            return Ok(tx.set_listened_until(now).await?);
        }
        if recorded < contact.since {
            tx.extend_registrations(recorded, contact.since).await?;
        }
        // Not `now`, as there may have been a break while this waited for the lock.
        Ok(tx.set_listened_until(recorded.max(contact.until)).await?)
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_or_a_step_back_is_a_break() {
        let first = Some(Contact::continued(None, 5000));
        let since = [5000, 10_000, 10_001, 4999].map(|now| Contact::continued(first, now).since);
        assert_eq!(since, [5000, 5000, 10_001, 4999]);
    }

    #[test]
    fn a_stall_counts_as_listening_only_gradually() {
        let mut contact = Contact::continued(Some(Contact::continued(None, 0)), 4000);
        assert_eq!(contact.until, 500);
        for now in (4250..=20_000).step_by(250) {
            contact = Contact::continued(Some(contact), now);
        }
        assert_eq!(contact.until, 20_000);
    }

    #[test]
    fn after_a_break_other_brokers_get_time_to_carry_the_record_on() {
        let at = |until| Contact { since: 10_000, now: until, until, read_at: 0 };
        assert!(!at(16_999).must_record(9000, Some(9500)));
        assert!(at(17_000).must_record(9000, Some(9500)));
        assert!(at(10_000).must_record(9000, None));
    }

    #[test]
    fn the_record_is_written_only_for_registrations() {
        let contact = Contact { since: 0, now: 10_000, until: 10_000, read_at: 0 };
        assert!(!contact.must_record(0, None));
        assert!(!contact.must_record(9000, Some(10_001)));
        assert!(contact.must_record(9000, Some(10_000)));
        assert!(contact.must_record(5000, Some(99_000)));
    }
}
