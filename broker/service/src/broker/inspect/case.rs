//! A message together with where it stands, and how that is shown.

use std::sync::Arc;

use rowmq_api::{Change, Name, Origin, Standing, Status, StoredMessage, Trace};
use rowmq_commit::Result;
use rowmq_engine::{Millis, Offset, Subject};
use rowmq_store::{Amendment, Copied, Delayed, Stored};

use super::{
    evidence::Delivered,
    site::{Reader, Site},
};
use crate::time::timestamp;

/// A trace shows the latest attempts, up to this many.
const ATTEMPTS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Prepared,
    Delayed {
        due_at: Millis,
        arrival: i64,
    },
    /// Below the partition's tail, only copies of it are left.
    Log(Offset),
}

impl Place {
    pub fn of_delayed(&Delayed { due_at, arrival, .. }: &Delayed) -> Self {
        Self::Delayed { due_at, arrival }
    }

    pub fn offset(self) -> Option<Offset> {
        if let Self::Log(offset) = self { Some(offset) } else { None }
    }
}

pub(super) struct Case {
    pub place: Place,
    pub message: Stored,
    /// By cursor id.
    pub stands: Vec<Stand>,
    /// Its status while no reader has it.
    own_status: Status,
}

/// Where a message stands with one reader.
pub(super) struct Stand {
    pub reader: Arc<Reader>,
    pub status: Status,
    pub retry_at: Option<Millis>,
    /// What the cursor has yet to get past, even if it is not going to deliver it.
    pub pending: Vec<Subject>,
    pub copies: Vec<Copied>,
    /// Oldest first.
    pub deliveries: Vec<Delivered>,
}

impl Stand {
    /// After a seek, a message can be a dead letter and wait at the same time.
    pub fn is_dead(&self) -> bool {
        self.copies.iter().any(|copy| copy.death.is_some())
    }

    pub fn has(&self, status: Status) -> bool {
        self.status == status || (status == Status::Dead && self.is_dead())
    }

    fn describe(&self) -> Standing {
        let Reader { group, feed, .. } = &*self.reader;
        let mut standing = Standing::new(group.name.clone(), feed.consumer.clone(), self.status);
        standing.retry_at = self.retry_at.map(timestamp);
        let last_death = self.copies.iter().filter_map(|copy| copy.death.clone()).max();
        standing.reason = last_death.and_then(|(_, _, reason)| reason);
        standing
    }
}

impl Case {
    pub fn new(site: &Site, place: Place, message: Stored) -> Self {
        let own_status = match place {
            Place::Prepared => Status::Prepared,
            Place::Delayed { .. } => Status::Delayed,
            Place::Log(_) if message.record.is_erased() => Status::Deleted,
            Place::Log(offset) if offset < site.partition.passed => Status::Done,
            Place::Log(_) => Status::Ready,
        };
        Self { place, message, stands: Vec::new(), own_status }
    }

    pub fn stands_of<'a>(&'a self, group: Option<&'a Name>) -> impl Iterator<Item = &'a Stand> {
        self.stands.iter().filter(move |stand| stand.reader.is_of(group))
    }

    /// Its status with `group`, or with all groups together.
    pub fn status(&self, group: Option<&Name>) -> Status {
        self.stands_of(group).map(|stand| stand.status).min().unwrap_or(self.own_status)
    }

    pub fn describe(&self, site: &Site, group: Option<&Name>) -> Result<StoredMessage> {
        let Stored { id, published_at, record } = &self.message;
        let content = (!record.is_erased()).then(|| record.decode()).transpose()?;
        let (topic, status) = (site.topic.name.clone(), self.status(group));
        let mut shown = StoredMessage::new(*id, topic, status, timestamp(*published_at), content);
        let partition = (site.partition.id - site.topic.id) as u32;
        shown.partition = Some(partition).filter(|_| self.place != Place::Prepared);
        let offset = self.place.offset().filter(|offset| *offset >= site.partition.tail);
        shown.offset = offset.map(i64::unsigned_abs);
        if let Place::Delayed { due_at, .. } = self.place {
            shown.due_at = Some(timestamp(due_at));
        }
        shown.groups = self.stands_of(group).map(Stand::describe).collect();
        shown.groups.sort_by(|one, other| {
            (&one.group, &one.consumer).cmp(&(&other.group, &other.consumer))
        });
        Ok(shown)
    }

    pub fn traced(&self, site: &Site) -> Result<StoredMessage> {
        let (mut trace, (published_by, amendments)) =
            (Trace::default(), self.message.record.history()?);
        let change = |Amendment { at, token, client, action, group }| {
            Change::new(timestamp(at), Origin::new(token, client), action, group)
        };
        (trace.published_by, trace.changes) =
            (published_by, amendments.into_iter().map(change).collect());
        for Stand { reader, deliveries, .. } in &self.stands {
            trace.attempts.extend(deliveries.iter().map(|it| it.attempt(&reader.group.name)));
        }
        trace.attempts.sort_by_key(|attempt| attempt.started_at);
        trace.attempts.drain(..trace.attempts.len().saturating_sub(ATTEMPTS));

        let mut shown = self.describe(site, None)?;
        shown.trace = Some(trace);
        Ok(shown)
    }
}
