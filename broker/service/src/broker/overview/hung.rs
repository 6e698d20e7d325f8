//! Finds consumers that hold messages and settle none of them.

use std::{collections::HashMap, time::Duration};

use rowmq_api::{Name, Span};
use rowmq_commit::Result;
use rowmq_engine::{Lease, Millis, Outcome};
use rowmq_store::{CursorSnapshot, Session};

/// The time without a verdict that is long even for slow work.
const LONG_WAIT: Span = Span::from_secs(300);

/// A consumer that has settled none of the messages of one receive for too long.
pub struct HungConsumer {
    /// `None` if the receive named no consumer.
    pub name: Option<Name>,
    pub silent_for: Duration,
}

/// How long a consumer may hold messages without settling one. One slow message is normal while the
/// group acks others. A long lease is no excuse while the group acks nothing and messages wait.
pub(super) fn patience(lease: Span, has_acked: bool, has_waiting: bool) -> Span {
    match (has_acked, has_waiting) {
        (true, _) => lease.max(LONG_WAIT),
        (false, true) => lease.min(LONG_WAIT),
        (false, false) => lease,
    }
}

/// A cursor that has messages in flight.
pub(super) struct Holding<'a> {
    /// The index of the cursor's group in the overview.
    pub group: usize,
    pub cursor: &'a CursorSnapshot,
    pub patience: Span,
}

/// The hung consumers with the indexes of their groups, those that are silent for longest last.
pub(super) async fn find(
    session: &mut Session,
    holdings: &[Holding<'_>],
    now: Millis,
) -> Result<Vec<(usize, HungConsumer)>> {
    let cursors = Vec::from_iter(holdings.iter().map(|it| (it.cursor, now - it.patience)));
    let leases: HashMap<_, _> = session.list_slow_leases(&cursors).await?.into_iter().collect();
    let hung = holdings.iter().filter_map(|holding| {
        let lease = leases.get(&holding.cursor.cursor)?;
        let silence = now.since(last_progress(lease));
        let consumer =
            HungConsumer { name: lease.consumer.clone(), silent_for: silence.duration() };
        (silence > holding.patience).then_some((holding.group, consumer))
    });
    let mut hung = Vec::from_iter(hung);
    hung.sort_by_key(|(_, consumer)| consumer.silent_for);
    Ok(hung)
}

/// When a message of the lease was last settled, or else when the lease was granted.
fn last_progress(lease: &Lease) -> Millis {
    let settled = lease.entries.iter().filter(|it| it.outcome != Outcome::Held);
    settled.map(|it| it.until).fold(lease.granted_at, Millis::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_that_stands_still_gets_less_time_than_one_that_works() {
        let [short, long] = [30, 3600].map(Span::from_secs);
        let times = |lease| {
            [(true, true), (false, true), (false, false)]
                .map(|(acks, waits)| patience(lease, acks, waits))
        };
        assert_eq!(times(short), [LONG_WAIT, short, short]);
        assert_eq!(times(long), [long, LONG_WAIT, long]);
    }
}
