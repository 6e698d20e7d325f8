//! One transaction for many jobs.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Instant,
};

use rowmq_api::Name;
use rowmq_engine::Millis;
use rowmq_store::{Catalog, Error as StoreError, Result, Session};

use crate::{
    audiences::Audiences,
    caches::{Caches, CurrentCaches, Source},
    consume::Consuming,
    cursors::Cursors,
    decide::Deciding,
    job::{Job, Outcome, Target},
    logs::Logs,
    publish::{Publishing, ids_needed, stale_receipt},
    queues::Committed,
    storage::{Snapshot, Storage},
};

/// What every step of a round works with.
pub(crate) struct Round<'a> {
    pub tx: Session,
    /// The database's time, never later than its clock.
    pub now: Millis,
    /// Rows may be read from them only after [`Round::recheck`].
    pub caches: Arc<Caches>,
    pub logs: Logs,
    /// One for each job.
    pub outcomes: Vec<Outcome>,
    /// The job that the round must be undone for. See [`Round::spoil`].
    spoiler: Option<usize>,
    /// The last reading of the database's clock, and when its answer arrived.
    reading: (Millis, Instant),
    catalog: &'a Catalog,
    storage: &'a Storage,
    all_caches: &'a CurrentCaches,
    has_partitions: bool,
}

impl Round<'_> {
    /// An ack with publishes has settled some of its receipts and found others stale. The engine
    /// cannot take that back, so the round is rolled back and runs again without the job.
    pub fn spoil(&mut self, job: usize) -> StoreError {
        self.spoiler = Some(job);
        StoreError::Contended("a receipt is stale".to_owned())
    }

    /// Reads the clock, the catalog's revision and the server's identity again, once the round holds
    /// its locks. It may have waited for them while a change was confirmed, and then a message was
    /// published that the change must hold for.
    ///
    /// Fails if the clock has gone back, or if a topic with a locked partition has changed. Returns
    /// the catalog if it is newer.
    pub async fn recheck(&mut self, has_cursors: bool) -> Result<Option<Arc<Catalog>>> {
        let store = &self.storage.store;
        // SQLite's one lock is taken before the first read.
        if !store.is_server() {
            self.caches = self.all_caches.of(Source { epoch: store.epoch(), server: 0 });
        }
        if !store.is_server() || !(has_cursors || self.has_partitions) {
            return Ok(None);
        }
        let (moment, server) = self.tx.moment_and_server().await?;
        moment.check_reading(self.now)?;
        (self.now, self.reading) = (moment.now, (moment.now, Instant::now()));
        self.caches = self.all_caches.of(Source { epoch: store.epoch(), server });
        if moment.catalog_revision == self.catalog.revision {
            return Ok(None);
        }
        let newer = self.storage.snapshot(&mut self.tx).await?.catalog;
        let mut changed = (self.catalog.topics.values())
            .filter(|old| newer.topics.get(&old.name).is_none_or(|it| it.revision != old.revision));
        if changed.any(|topic| topic.partitions().any(|id| self.logs.partition(id).is_some())) {
            return Err(catalog_changed());
        }
        Ok(Some(newer))
    }

    /// Adds the time that has certainly passed since the clock was read, so that a lease does not
    /// pay for the round's slow statements. Returns the new time.
    pub fn advance_time(&mut self) -> Millis {
        let (time, read_at) = self.reading;
        self.now = time + read_at.elapsed().as_millis() as Millis;
        self.now
    }
}

/// A topic or a group that the round works on has changed, so the round starts again with a newer one.
pub(crate) fn catalog_changed() -> StoreError {
    StoreError::Contended("a topic or a group was changed or deleted".to_owned())
}

pub(crate) async fn run(
    storage: &Storage,
    caches: &CurrentCaches,
    jobs: &[Job],
) -> Result<Committed> {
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
    all_caches: &CurrentCaches,
    jobs: &[Job],
    spoilers: &mut Vec<usize>,
) -> Result<Committed> {
    let caches = all_caches.latest();
    let first_id = caches.take_ids(&storage.store, ids_needed(jobs)).await?;
    let mut tx = storage.store.begin().await?;
    let snapshot = storage.snapshot(&mut tx).await?;
    let mut round = Round {
        tx,
        now: snapshot.now,
        caches,
        logs: Logs::new(storage.store.segment_bytes()),
        outcomes: jobs.iter().map(|_| Outcome::default()).collect(),
        spoiler: None,
        reading: (snapshot.now, Instant::now()),
        catalog: &snapshot.catalog,
        storage,
        all_caches,
        has_partitions: false,
    };
    spoilers.iter().for_each(|&job| round.outcomes[job].refuse(stale_receipt()));

    let result = work(&mut round, &snapshot, jobs, first_id).await;
    spoilers.extend(round.spoiler);
    let mut cost = round.tx.cost();
    let (cursors, moved) = round.tx.finish(result).await?;
    cost.statements += 1;

    cursors.keep(&round.caches);
    let grown: BTreeSet<_> = round.logs.grown_topics().collect();
    let stirred = outside_subscribers(&all_caches.audiences(&snapshot.catalog), &grown, jobs);
    round.caches.keep_segments(round.logs.into_segments());
    let is_news = moved || !grown.is_empty();
    Ok(Committed { outcomes: round.outcomes, now: round.now, stirred, is_news, cost })
}

/// Locks are taken in the store's order: transactions, outbox rows, partitions, cursors. Writes come
/// last, merged into a statement for each table. Also says whether a cursor has moved.
async fn work(
    round: &mut Round<'_>,
    snapshot: &Snapshot,
    jobs: &[Job],
    first_id: i64,
) -> Result<(Cursors, bool)> {
    let deciding = Deciding::lock(round, snapshot, jobs).await?;
    let mut publishing = Publishing::plan(round, snapshot, jobs);
    publishing.claim_outbox_rows(round).await?;
    let mut consuming = Consuming::plan(round, snapshot, jobs);
    let decided = deciding.messages().map(|message| message.partition);
    let mut partitions = BTreeSet::new();
    partitions.extend(publishing.partitions().chain(decided));
    consuming.survey(round, &partitions).await?;
    partitions.extend(consuming.partitions_with_due_messages(round.now));

    round.has_partitions = !partitions.is_empty();
    round.logs.lock(&mut round.tx, partitions, round.now).await?;
    publishing.open(round, first_id, &deciding).await?;
    deciding.apply(round, &mut publishing.intake).await?;
    publishing.apply(round).await?;
    let mut cursors = consuming.apply(round, &mut publishing).await?;

    publishing.save(round).await?;
    round.logs.save(&mut round.tx).await?;
    let moved = cursors.save(round).await?;
    consuming.set_alarms(round, &cursors);
    let confirms = |(job, outcome): (&Job, &Outcome)| job.confirms() && !outcome.is_refused();
    if jobs.iter().zip(&round.outcomes).any(confirms) {
        round.tx.vouch_for_reads().await?;
    }
    Ok((cursors, moved))
}

/// The groups that have new messages from this round, and had no part in it.
fn outside_subscribers(audiences: &Audiences, grown: &BTreeSet<i64>, jobs: &[Job]) -> Vec<Name> {
    let inside: HashSet<_> = jobs.iter().map(|job| &job.target).collect();
    let fed = grown.iter().flat_map(|topic| audiences.of(*topic)).cloned();
    fed.filter(|name| !inside.contains(&Target::Group(name.clone()))).collect()
}
