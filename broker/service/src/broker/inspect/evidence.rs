//! Where a message stands with one cursor, judged from that cursor's rows.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use rowmq_api::{Action, Attempt, Name, Outcome as Shown, Status};
use rowmq_engine::{
    Dismissal, Entry, Lease, LogEntry, Millis, Offset, Outcome, Progress, Subject, Ticket,
};
use rowmq_store::{Copied, Result, Stored};

use super::{
    case::Stand,
    site::{Reader, Site},
};
use crate::time::timestamp;

/// A message as one reader sees it.
pub(super) struct Exhibit {
    /// Its place among the cases.
    pub case: usize,
    pub offset: Offset,
    pub entry: LogEntry,
    pub copies: Vec<Copied>,
}

/// One delivery, out of a lease.
#[derive(Clone)]
pub(super) struct Delivered {
    consumer: Option<Name>,
    pub granted_at: Millis,
    entry: Entry,
    note: Option<String>,
}

impl Delivered {
    pub fn attempt(&self, group: &Name) -> Attempt {
        let Entry { ticket, outcome, until, latest, .. } = self.entry;
        let (number, started_at) = (ticket.failures.saturating_add(1), timestamp(self.granted_at));
        let mut attempt = Attempt::new(group.clone(), self.consumer.clone(), number, started_at);
        attempt.outcome = match outcome {
            Outcome::Held => return attempt,
            Outcome::Acked => Shown::Acked,
            Outcome::Nacked => Shown::Nacked,
            Outcome::Released => Shown::Released,
            Outcome::Lapsed if latest.is_some_and(|latest| latest <= until) => Shown::TimedOut,
            Outcome::Lapsed => Shown::Lapsed,
            Outcome::Withdrawn => Shown::Withdrawn,
        };
        (attempt.ended_at, attempt.note) = (Some(timestamp(until)), self.note.clone());
        attempt
    }
}

pub(super) struct Evidence {
    progress: Progress,
    /// Those in lanes.
    tickets: BTreeMap<Dismissal, Ticket>,
    dismissals: BTreeSet<Dismissal>,
    /// Each oldest first.
    deliveries: HashMap<Offset, Vec<Delivered>>,
}

impl Evidence {
    pub fn new(progress: Progress) -> Self {
        let (tickets, dismissals, deliveries) = Default::default();
        Self { progress, tickets, dismissals, deliveries }
    }

    pub fn add_tickets(&mut self, tickets: impl IntoIterator<Item = Ticket>) {
        self.tickets.extend(tickets.into_iter().map(|ticket| (Dismissal::from(&ticket), ticket)));
    }

    pub fn add_dismissals(&mut self, dismissals: Vec<Dismissal>) {
        self.dismissals.extend(dismissals);
    }

    /// Keeps their deliveries of `offsets`, which are sorted.
    pub fn add_leases(&mut self, leases: Vec<Lease>, offsets: &[Offset]) {
        for lease in leases {
            let held = lease.entries.iter().map(|entry| entry.ticket.offset);
            for offset in held.filter(|offset| offsets.binary_search(offset).is_ok()) {
                let delivered = lease.delivery(offset).map(|(entry, note)| Delivered {
                    consumer: lease.consumer.clone(),
                    granted_at: lease.granted_at,
                    entry: *entry,
                    note: note.map(str::to_owned),
                });
                self.deliveries.entry(offset).or_default().extend(delivered);
            }
        }
    }

    /// Nothing if the log has let the message go, and this reader has no copy of it.
    pub fn judge(
        &self,
        site: &Site,
        reader: &Arc<Reader>,
        exhibit: Exhibit,
        message: &Stored,
    ) -> Result<Option<Stand>> {
        let Exhibit { offset, entry, copies, .. } = exhibit;
        if offset < site.partition.tail && copies.is_empty() {
            return Ok(None);
        }
        let offsets: BTreeSet<_> = copies.iter().map(|copy| copy.offset).chain([offset]).collect();
        let deliveries = offsets.iter().filter_map(|offset| self.deliveries.get(offset)).flatten();
        let mut deliveries: Vec<_> = deliveries.cloned().collect();
        deliveries.sort_by_key(|delivered| delivered.granted_at);

        let replays = copies.iter().filter(|copy| copy.death.is_none());
        let replays = replays.map(|copy| Subject { offset: copy.offset, entry, replayed: true });
        let subjects = replays.chain([Subject { offset, entry, replayed: false }]);
        let waits: Vec<_> =
            subjects.filter_map(|it| Some((it, self.wait(&it, site.now)?))).collect();

        let mut stand = Stand {
            reader: reader.clone(),
            status: Status::Dead,
            retry_at: waits.iter().filter_map(|(_, (_, retry_at))| *retry_at).min(),
            pending: waits.iter().map(|(subject, _)| *subject).collect(),
            copies,
            deliveries,
        };
        let waiting = waits.iter().map(|(_, (status, _))| *status);
        stand.status = match waiting.chain(stand.is_dead().then_some(Status::Dead)).min() {
            _ if message.record.is_erased() => Status::Deleted,
            Some(status) => status,
            None => ending(&stand, &entry, message, site.now)?,
        };
        Ok(Some(stand))
    }

    /// How the cursor still has `subject` before it, and when its retry may begin.
    fn wait(
        &self,
        &Subject { offset, entry, replayed }: &Subject,
        now: Millis,
    ) -> Option<(Status, Option<Millis>)> {
        let mut deliveries = self.deliveries.get(&offset).into_iter().flatten().map(|it| it.entry);
        if deliveries.any(|it| it.outcome == Outcome::Held && it.ticket.replayed == replayed) {
            return Some((Status::InFlight, None));
        }
        let name = Dismissal { offset, replayed };
        // A replay that is dismissed has no copy, so one that has is a later one.
        if !replayed && self.dismissals.contains(&name) {
            return None;
        }
        let ticket = self.tickets.get(&name);
        if ticket.is_none() && !replayed && offset < self.progress.next {
            return None;
        }
        let has_expired = !replayed && entry.terms.expires_at.is_some_and(|at| at <= now);
        let retry_at = ticket.and_then(|it| it.retry_at).filter(|at| *at > now && !has_expired);
        let status = match retry_at {
            Some(_) => Status::Retrying,
            None if replayed => Status::Ready,
            None if ticket.is_none() && entry.unwanted => Status::Skipped,
            None if has_expired => Status::Expired,
            None => Status::Ready,
        };
        Some((status, retry_at))
    }
}

/// How a message came to be settled.
fn ending(stand: &Stand, entry: &LogEntry, message: &Stored, now: Millis) -> Result<Status> {
    let (group, last) = (&stand.reader.group, stand.deliveries.last().map(|it| it.entry));
    let (_, mut amendments) = message.record.history()?;
    amendments.retain(|it| {
        stand.reader.is_of(it.group.as_ref()) && last.is_none_or(|last| it.at >= last.until)
    });
    let ordered = amendments.iter().rev().find_map(|amendment| match amendment.action {
        Action::Done => Some(Status::Done),
        Action::Delete => Some(Status::Deleted),
        _ => None,
    });
    let failed = last.is_some_and(|it| matches!(it.outcome, Outcome::Nacked | Outcome::Lapsed));
    Ok(match (last, ordered) {
        (Some(last), None | Some(Status::Done)) if last.outcome == Outcome::Acked => Status::Done,
        (None, _) if entry.unwanted => Status::Skipped,
        (_, Some(status)) => status,
        // It came back between the reading of the lanes and that of the leases.
        (Some(last), _) if last.until > now => Status::Ready,
        _ if entry.terms.expires_at.is_some_and(|at| at <= now) => Status::Expired,
        _ if failed && group.spec.dead_letter_retention.is_some() => Status::Expired,
        _ => Status::Skipped,
    })
}
