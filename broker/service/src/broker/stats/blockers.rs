//! Finds the message that holds up a key or a `Serial` partition.

use rowmq_api::Blocker;
use rowmq_commit::Result;
use rowmq_engine::{Lease, Millis, Outcome, Ticket, block_of};
use rowmq_store::{Group, Session, Survey};

use crate::time::timestamp;

/// A blocker whose message has not been read yet.
pub(super) struct Holdup {
    survey: Survey,
    ticket: Ticket,
    attempts: u32,
    pub since: Millis,
}

/// Looks among the cursor's oldest lanes and leases, so the cost does not grow with their number.
pub(super) async fn find(
    session: &mut Session,
    group: &Group,
    survey: Survey,
    now: Millis,
) -> Result<Option<Holdup>> {
    let Survey { cursor, progress, .. } = survey;
    let mut suspects = Vec::new();
    if progress.aside > 0 {
        let lanes = session.oldest_waiting_keys(cursor).await?;
        let failed =
            lanes.iter().filter_map(|lane| lane.ends().next()).filter(|it| it.failures > 0);
        suspects.extend(failed.map(|ticket| (*ticket, ticket.failures)));
    }
    if progress.in_flight > 0 {
        for lease in session.oldest_open_leases(cursor, block_of(progress.floor)).await? {
            let is_slow = now - lease.granted_at > group.spec.lease.millis();
            let held = lease.entries.iter().filter(|it| it.outcome == Outcome::Held);
            let stuck = held.filter(|it| it.key.is_some() && (is_slow || it.ticket.failures > 0));
            suspects.extend(stuck.map(|it| (it.ticket, it.ticket.failures.saturating_add(1))));
        }
    }
    let Some((ticket, attempts)) = suspects.into_iter().min_by_key(|(it, _)| it.offset) else {
        return Ok(None);
    };
    // After a seek, a release or a replay there are several first attempts, and the last counts.
    let is_first = |lease: &&Lease| {
        lease.delivery(ticket.offset).is_some_and(|(entry, _)| entry.ticket.failures == 0)
    };
    let leases = session.earliest_leases(cursor, block_of(ticket.offset)).await?;
    let since = leases.iter().rfind(is_first).or(leases.last()).map_or(now, |it| it.granted_at);
    Ok(Some(Holdup { survey, ticket, attempts, since }))
}

impl Holdup {
    /// `None` if the message has been settled and removed meanwhile.
    pub async fn name(self, session: &mut Session) -> Result<Option<Blocker>> {
        let (Survey { cursor, partition, .. }, offset) = (self.survey, self.ticket.offset);
        let message = if self.ticket.replayed {
            session.replays(cursor, vec![offset]).await?.pop().map(|(_, message)| message)
        } else {
            let segments = session.segments(partition, offset..offset + 1).await?;
            segments.iter().find_map(|segment| segment.from(offset)?.first().cloned())
        };
        let Some(message) = message else { return Ok(None) };
        let key = message.record.labels()?.key.map(str::to_owned);
        Ok(Some(Blocker::new(message.id, key, self.attempts, timestamp(self.since))))
    }
}
