//! Keeps the expiry of waiting messages in step with their topic's `ttl`.
//!
//! A ticket stores the expiry that its message had when the cursor passed it. That copy only says
//! when to look at the lane. Before a message is delivered or dropped, its expiry is read from the
//! log again, because the `ttl` may have changed since.

use foldhash::HashMap;

use crate::{Cursor, LaneId, Millis, Need, Offset, Ticket};

/// The most messages, and about the most bytes of them, that one [`Need::Expiries`] asks for.
const MOST_ASKED: usize = 1024;
const MOST_BYTES: u64 = 8 << 20;

/// The expiries that have been supplied in this transaction.
#[derive(Debug, Default)]
pub(crate) struct Expiries {
    topic_has_ttl: bool,
    supplied: HashMap<Offset, Option<Millis>>,
}

impl Expiries {
    /// `ticket` with its present expiry, or `None` if the log must be asked first.
    pub fn update(&self, mut ticket: Ticket) -> Option<Ticket> {
        // A message with a `ttl` of its own always has an expiry, so most tickets need no look-up.
        if !ticket.replayed && (self.topic_has_ttl || ticket.terms.expires_at.is_some()) {
            ticket.terms.expires_at = *self.supplied.get(&ticket.offset)?;
        }
        Some(ticket)
    }

    pub fn require(&self, tickets: impl Iterator<Item = Ticket>) -> Result<(), Need> {
        let mut bytes = 0;
        let unknown = tickets.filter(|ticket| self.update(*ticket).is_none()).take(MOST_ASKED);
        let fitting = unknown.take_while(|ticket| {
            let fits = bytes < MOST_BYTES;
            bytes += u64::from(ticket.size);
            fits
        });
        let asked: Vec<_> = fitting.collect();
        if asked.is_empty() { Ok(()) } else { Err(Need::Expiries(asked)) }
    }

    pub fn clear(&mut self) {
        self.supplied = HashMap::default();
    }
}

impl Cursor {
    /// Says whether the topic has a `ttl` now. Call it at the start of each transaction.
    pub fn set_topic_has_ttl(&mut self, has_ttl: bool) {
        self.expiries.topic_has_ttl = has_ttl;
    }

    pub fn supply_expiries(&mut self, found: impl IntoIterator<Item = (Offset, Option<Millis>)>) {
        self.expiries.supplied.extend(found);
    }

    /// Brings the expiry of the retries in `lanes` up to date after the topic's `ttl` has changed.
    /// Otherwise a retry that now expires sooner would hold up its key for its whole wait.
    pub fn update_retry_expiries(&mut self, lanes: &[LaneId], now: Millis) -> Result<(), Need> {
        self.leases.require_open()?;
        self.lanes.require(lanes.iter().copied())?;
        let tickets = lanes.iter().filter_map(|id| self.lanes.get(*id)).flat_map(|it| it.ends());
        self.expiries.require(tickets.filter(|ticket| ticket.retry_at.is_some()).copied())?;
        for id in lanes {
            let Some(mut lane) = self.lanes.get(*id).cloned() else { continue };
            for ticket in lane.ends_mut().filter(|ticket| ticket.retry_at.is_some()) {
                *ticket = self.expiries.update(*ticket).unwrap_or(*ticket);
            }
            lane.correct_due(now);
            if self.lanes.get(*id) != Some(&lane) {
                self.lanes.edit(*id, |stored| *stored = lane);
            }
        }
        Ok(())
    }

    /// A lane's first ticket, with its present expiry. If the log must be asked, it is also asked
    /// about `ahead` more tickets that the receive is likely to reach.
    pub(crate) fn first_in_lane(
        &mut self,
        id: LaneId,
        ahead: usize,
        now: Millis,
    ) -> Result<Option<Ticket>, Need> {
        let Some(stored) = self.lanes.peek(id)? else { return Ok(None) };
        let Some(ticket) = self.expiries.update(stored) else {
            let own = self.lanes.get(id).into_iter().flat_map(|lane| lane.ends());
            let others = self.lanes.due(now).filter_map(|lane| lane.ends().next());
            let others = others.filter(|ticket| ticket.offset != stored.offset);
            return self
                .expiries
                .require(own.chain(others).take(1 + ahead).copied())
                .map(|()| None);
        };
        if ticket != stored || ticket.wake_at().is_some_and(|at| at > now) {
            self.lanes.edit(id, |lane| {
                lane.ends_mut().take(1).for_each(|first| *first = ticket);
                lane.correct_due(now);
            });
        }
        Ok(Some(ticket))
    }
}
