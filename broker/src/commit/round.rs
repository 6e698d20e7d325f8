//! One transaction for many jobs.

use std::collections::HashSet;

use rowmq_engine::Millis;
use rowmq_store::{Error as StoreError, Result, Session};

use super::{
    caches::Caches,
    consume::Consuming,
    cursors::Cursors,
    decide::Deciding,
    job::{Job, Outcome, Target},
    logs::Logs,
    publish::{Publishing, ids_needed, stale_receipt},
    queues::Committed,
};
use crate::storage::{Snapshot, Storage};

/// What every step of a round works with.
pub(super) struct Round<'a> {
    pub tx: Session,
    pub now: Millis,
    pub caches: &'a Caches,
    pub logs: Logs,
    /// One for each job.
    pub outcomes: Vec<Outcome>,
    /// The job that the round must be undone for. See [`Round::spoil`].
    spoiler: Option<usize>,
}

impl Round<'_> {
    /// An ack with publishes has settled some of its receipts and found others stale. The engine
    /// cannot take that back, so the round is rolled back and runs again without the job.
    pub fn spoil(&mut self, job: usize) -> StoreError {
        self.spoiler = Some(job);
        StoreError::Contended("a receipt is stale".to_owned())
    }
}

/// A row that the round's catalog names is gone, so the round starts again with a newer one.
pub(super) fn catalog_changed() -> StoreError {
    StoreError::Contended("a topic or a group was deleted".to_owned())
}

pub(super) async fn run(storage: &Storage, caches: &Caches, jobs: &[Job]) -> Result<Committed> {
    let mut spoilers = Vec::new();
    loop {
        let known = spoilers.len();
        let result = attempt(storage, caches, jobs, &mut spoilers).await;
        if spoilers.len() == known {
            return result;
        }
    }
}

async fn attempt(
    storage: &Storage,
    caches: &Caches,
    jobs: &[Job],
    spoilers: &mut Vec<usize>,
) -> Result<Committed> {
    let first_id = caches.take_ids(&storage.store, ids_needed(jobs)).await?;
    let mut tx = storage.store.begin().await?;
    caches.check(storage.store.epoch());
    let snapshot = storage.snapshot(&mut tx).await?;
    let logs = Logs::new(storage.store.segment_bytes());
    let outcomes = jobs.iter().map(|_| Outcome::default()).collect();
    let mut round = Round { tx, now: snapshot.now, caches, logs, outcomes, spoiler: None };
    spoilers.iter().for_each(|&job| round.outcomes[job].refuse(stale_receipt()));

    let result = work(&mut round, &snapshot, jobs, first_id).await;
    spoilers.extend(round.spoiler);
    let cursors = round.tx.finish(result).await?;

    cursors.keep(caches);
    let stirred = outside_subscribers(&snapshot, &round.logs, jobs);
    caches.keep_segments(round.logs.into_segments());
    Ok(Committed { outcomes: round.outcomes, stirred })
}

/// Locks are taken in the store's order: transactions, outbox rows, partitions, cursors. Writes come
/// last, merged into a statement for each table.
async fn work(
    round: &mut Round<'_>,
    snapshot: &Snapshot,
    jobs: &[Job],
    first_id: i64,
) -> Result<Cursors> {
    let deciding = Deciding::lock(round, snapshot, jobs).await?;
    let mut publishing = Publishing::plan(round, snapshot, jobs);
    publishing.claim_outbox_rows(round).await?;
    let mut consuming = Consuming::plan(round, snapshot, jobs);
    consuming.survey(round).await?;

    let partitions =
        publishing.partitions().chain(consuming.partitions_with_due_messages(round.now));
    let partitions = partitions.chain(deciding.messages().map(|message| message.partition));
    round.logs.lock(&mut round.tx, partitions.collect(), round.now).await?;
    publishing.open(round, first_id, &deciding).await?;
    deciding.apply(round, &mut publishing.intake).await?;
    publishing.apply(round).await?;
    let mut cursors = consuming.apply(round, &mut publishing).await?;

    publishing.save(round).await?;
    round.logs.save(&mut round.tx).await?;
    cursors.save(round).await?;
    Ok(cursors)
}

/// The groups that have new messages from this round, and had no part in it.
fn outside_subscribers(snapshot: &Snapshot, logs: &Logs, jobs: &[Job]) -> Vec<rowmq_api::Name> {
    let grown: HashSet<_> = logs.grown_topics().collect();
    if grown.is_empty() {
        return Vec::new();
    }
    let inside: HashSet<_> = jobs.iter().map(|job| &job.target).collect();
    let groups = snapshot.catalog.groups.values();
    let fed =
        groups.filter(|group| group.feeds.iter().any(|feed| grown.contains(&feed.first_partition)));
    fed.map(|group| group.name.clone())
        .filter(|name| !inside.contains(&Target::Group(name.clone())))
        .collect()
}
