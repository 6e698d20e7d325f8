//! Derives a message's status in one cursor from that cursor's lanes, leases and dismissals.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use rowmq_api::{Action, Attempt, Name, Outcome as ApiOutcome, Status};
use rowmq_engine::{
    Dismissal, Lease, LeaseEntry, LogEntry, Millis, Offset, Outcome, PendingMessage, Progress,
    SelectedMessage, timestamp,
};
use rowmq_store::{Amendment, MessageCopy, StoredMessage};

use crate::{
    message::{GroupStatus, InspectedMessage},
    partition::{PartitionView, Reader},
};

/// A message as one reader sees it.
pub struct MessageRef {
    /// The message's index in the list that is being inspected.
    pub index: usize,
    pub offset: Offset,
    pub entry: LogEntry,
    pub copies: Vec<MessageCopy>,
    pub copied_messages: BTreeMap<Offset, StoredMessage>,
}

/// One delivery of a message, taken from a lease.
#[derive(Clone)]
pub struct DeliveryRecord {
    consumer: Option<Name>,
    pub granted_at: Millis,
    entry: LeaseEntry,
    note: Option<String>,
}

impl DeliveryRecord {
    /// When the delivery ended, or when it began if it is still in flight.
    fn changed_at(&self) -> Millis {
        if self.entry.outcome == Outcome::Held { self.granted_at } else { self.entry.until }
    }

    pub fn attempt(&self, group: &Name) -> Attempt {
        let LeaseEntry { message, outcome, until, timeout_at, .. } = self.entry;
        let (number, started_at) = (message.failures.saturating_add(1), timestamp(self.granted_at));
        let mut attempt = Attempt::new(group.clone(), self.consumer.clone(), number, started_at);
        attempt.outcome = match outcome {
            Outcome::Held => return attempt,
            Outcome::Acked => ApiOutcome::Acked,
            Outcome::Nacked => ApiOutcome::Nacked,
            Outcome::Released => ApiOutcome::Released,
            Outcome::Lapsed if timeout_at.is_some_and(|timeout_at| timeout_at <= until) => {
                ApiOutcome::TimedOut
            }
            Outcome::Lapsed => ApiOutcome::Lapsed,
            Outcome::Withdrawn => ApiOutcome::Withdrawn,
        };
        (attempt.ended_at, attempt.note) = (Some(timestamp(until)), self.note.clone());
        attempt
    }
}

/// The rows of one cursor that concern the inspected messages.
pub struct CursorRows {
    progress: Progress,
    /// The messages that wait in lanes.
    pending: BTreeMap<Dismissal, PendingMessage>,
    dismissals: BTreeSet<Dismissal>,
    /// The deliveries of each offset, oldest first.
    deliveries: HashMap<Offset, Vec<DeliveryRecord>>,
}

impl CursorRows {
    pub fn new(progress: Progress) -> Self {
        let (pending, dismissals, deliveries) = Default::default();
        Self { progress, pending, dismissals, deliveries }
    }

    pub fn add_pending(&mut self, pending: impl IntoIterator<Item = PendingMessage>) {
        self.pending
            .extend(pending.into_iter().map(|in_lane| (Dismissal::from(&in_lane), in_lane)));
    }

    pub fn add_dismissals(&mut self, dismissals: Vec<Dismissal>) {
        self.dismissals.extend(dismissals);
    }

    /// Adds the deliveries in `leases` of the messages at `offsets`, which must be sorted.
    pub fn add_leases(&mut self, leases: Vec<Lease>, offsets: &[Offset]) {
        for lease in leases {
            let held = lease.entries.iter().map(|entry| entry.message.offset);
            for offset in held.filter(|offset| offsets.binary_search(offset).is_ok()) {
                let delivery = lease.delivery(offset).map(|(entry, note)| DeliveryRecord {
                    consumer: lease.consumer.clone(),
                    granted_at: lease.granted_at,
                    entry: *entry,
                    note: note.map(str::to_owned),
                });
                self.deliveries.entry(offset).or_default().extend(delivery);
            }
        }
    }

    /// Returns the message's status for `reader`. Returns `None` if the message has been removed
    /// from the log and the reader has no copy of it.
    pub(crate) fn status_of(
        &self,
        view: &PartitionView,
        reader: &Arc<Reader>,
        message_ref: MessageRef,
        inspected: &InspectedMessage,
    ) -> Option<GroupStatus> {
        let MessageRef { offset, entry, copies, copied_messages, .. } = message_ref;
        if offset < view.partition.tail && copies.is_empty() {
            return None;
        }
        let offsets: BTreeSet<_> = copies.iter().map(|copy| copy.offset).chain([offset]).collect();
        let deliveries = offsets.iter().filter_map(|offset| self.deliveries.get(offset)).flatten();
        let mut deliveries: Vec<_> = deliveries.cloned().collect();
        deliveries.sort_by_key(|delivery| delivery.granted_at);

        let replays = copies.iter().filter(|copy| copy.dead_letter.is_none());
        let replays =
            replays.map(|copy| SelectedMessage { offset: copy.offset, entry, replayed: true });
        let selected = replays.chain([SelectedMessage { offset, entry, replayed: false }]);
        let unsettled: Vec<_> =
            selected.filter_map(|it| Some((it, self.pending_status(&it, view.now)?))).collect();

        let in_lanes = unsettled.iter().filter_map(|(it, _)| {
            self.pending.get(&Dismissal { offset: it.offset, replayed: it.replayed })
        });
        let timers = in_lanes.map(|it| it.retry_at).chain([entry.limits.expires_at]).flatten();
        let timers = timers.filter(|time| *time <= view.now);
        let changed_at = timers.chain(deliveries.iter().map(DeliveryRecord::changed_at)).max();

        let mut in_group = GroupStatus {
            changed_at: changed_at.unwrap_or_default(),
            is_deliverable: !entry.filtered_out && !entry.limits.has_expired(view.now),
            copied_messages,
            reader: reader.clone(),
            status: Status::Dead,
            retry_at: unsettled.iter().filter_map(|(_, (_, retry_at))| *retry_at).min(),
            pending: unsettled.iter().map(|(selected, _)| *selected).collect(),
            copies,
            deliveries,
        };
        let waiting = unsettled.iter().map(|(_, (status, _))| *status);
        in_group.status = match waiting.chain(in_group.is_dead().then_some(Status::Dead)).min() {
            _ if inspected.message.record.is_erased() => Status::Deleted,
            Some(status) => status,
            None => settled_status(&in_group, &entry, &inspected.amendments, view.now),
        };
        Some(in_group)
    }

    /// If the cursor has yet to settle the message, returns its status and the time of its retry.
    fn pending_status(
        &self,
        &SelectedMessage { offset, entry, replayed }: &SelectedMessage,
        now: Millis,
    ) -> Option<(Status, Option<Millis>)> {
        let mut deliveries = self.deliveries.get(&offset).into_iter().flatten().map(|it| it.entry);
        if deliveries.any(|it| it.outcome == Outcome::Held && it.message.replayed == replayed) {
            return Some((Status::InFlight, None));
        }
        let dismissal = Dismissal { offset, replayed };
        // Dismissals do not apply to replays here. Dismissing a replay deletes its copy, so a
        // replay that has a copy is newer than the dismissal.
        if !replayed && self.dismissals.contains(&dismissal) {
            return None;
        }
        let in_lane = self.pending.get(&dismissal);
        if in_lane.is_none() && !replayed && offset < self.progress.next {
            return None;
        }
        let has_expired = !replayed && entry.limits.has_expired(now);
        let retry_at = in_lane.and_then(|it| it.retry_at).filter(|at| *at > now && !has_expired);
        let status = match retry_at {
            Some(_) => Status::Retrying,
            None if replayed => Status::Ready,
            None if in_lane.is_none() && entry.filtered_out => Status::Skipped,
            None if has_expired => Status::Expired,
            None => Status::Ready,
        };
        Some((status, retry_at))
    }
}

/// Returns the status of a settled message, which says how it was settled.
fn settled_status(
    in_group: &GroupStatus,
    entry: &LogEntry,
    amendments: &[Amendment],
    now: Millis,
) -> Status {
    let (group, last) = (&in_group.reader.group, in_group.deliveries.last().map(|it| it.entry));
    let mut later = amendments.iter().rev().filter(|it| {
        in_group.reader.is_of(it.group.as_ref()) && last.is_none_or(|last| it.at >= last.until)
    });
    let by_admin = later.find_map(|amendment| match amendment.action {
        Action::Done => Some(Status::Done),
        Action::Delete => Some(Status::Deleted),
        _ => None,
    });
    let failed = last.is_some_and(|it| matches!(it.outcome, Outcome::Nacked | Outcome::Lapsed));
    match (last, by_admin) {
        (Some(last), None | Some(Status::Done)) if last.outcome == Outcome::Acked => Status::Done,
        (None, _) if entry.filtered_out => Status::Skipped,
        (_, Some(status)) => status,
        // The message returned to a lane between the read of the lanes and the read of the leases.
        (Some(last), _) if last.until > now => Status::Ready,
        _ if entry.limits.has_expired(now) => Status::Expired,
        _ if failed && group.spec.dead_letter_retention.is_some() => Status::Expired,
        _ => Status::Skipped,
    }
}
