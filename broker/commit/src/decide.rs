//! A round's transactions: those that it prepares, and those that it decides.

use std::collections::{BTreeMap, HashMap, HashSet};

use rowmq_api::{Code, MessageId, Problem, TransactionId, TransactionStatus};
use rowmq_engine::{Millis, NEVER};
use rowmq_store::{DedupKey, Half, Result, Stored, Topic, TransactionRow, TransactionState};

use crate::{
    intake::{Intake, Placed, partition_for},
    job::{Job, Work},
    publication::{CheckBacks, Timing},
    round::Round,
    storage::Snapshot,
};

#[derive(Default)]
pub(crate) struct Preparing {
    catalog_revision: i64,
    transactions: Vec<TransactionRow>,
    halves: Vec<Half>,
}

impl Preparing {
    pub fn new(snapshot: &Snapshot) -> Self {
        Self { catalog_revision: snapshot.catalog.revision, ..Self::default() }
    }

    /// Returns the transaction's id, and then those of its messages.
    ///
    /// A half message does not take its `dedupId` before the commit. If it did, a publish could be
    /// dropped as the repeat of a message that is then rolled back.
    pub fn add(
        &mut self,
        now: Millis,
        intake: &mut Intake,
        checks: &CheckBacks,
        topics: &[&Topic],
        messages: &[Placed],
    ) -> Vec<MessageId> {
        let transaction = TransactionId(intake.take_loose_ids(1 + messages.len()));
        let (mut ids, mut own) = (Vec::with_capacity(messages.len()), HashMap::new());
        for (id, placed) in (transaction.0 + 1..).map(MessageId).zip(messages) {
            let first_here = placed.dedup.as_ref().map_or(id, |key| *own.entry(key).or_insert(id));
            ids.push(intake.dedup.original(placed.dedup.as_ref()).unwrap_or(first_here));
            let (topic_id, (delay, deliver_at)) = (placed.topic.id, placed.timing.columns());
            let message = Stored { id, published_at: now, record: placed.record.clone() };
            let dedup = placed.dedup.clone();
            self.halves.push(Half { transaction, topic_id, delay, deliver_at, dedup, message });
        }
        let answer = [&[MessageId(transaction.0)], ids.as_slice()].concat();
        self.transactions.push(TransactionRow {
            id: transaction,
            producer: checks.producer.clone(),
            check_at: Timing::After(checks.after).due_at(now).unwrap_or(now),
            decided_at: NEVER,
            ids,
            state: TransactionState {
                committed: false,
                prepared_at: now,
                topics: topics.iter().map(|topic| (topic.id, topic.name.clone())).collect(),
                catalog_revision: self.catalog_revision,
                bytes: messages.iter().map(|message| message.record.size()).sum(),
                checks: 0,
                max_checks: checks.most,
                check_interval: checks.interval.millis(),
                give_up_at: NEVER,
            },
        });
        answer
    }

    pub async fn save(self, round: &mut Round<'_>) -> Result<()> {
        round.tx.save_transactions(&self.transactions).await?;
        round.tx.store_halves(&self.halves).await
    }
}

#[derive(Default)]
pub(crate) struct Deciding<'a> {
    rows: BTreeMap<TransactionId, TransactionRow>,
    /// The transactions that this round decides, in the order of their jobs, with what they publish.
    decided: Vec<(TransactionId, Vec<(MessageId, Placed<'a>)>)>,
    /// The jobs that ask for what is decided, now or before.
    agreeing: Vec<(usize, TransactionId)>,
}

impl<'a> Deciding<'a> {
    /// Locks the transactions, lets the first decision on each stand, and routes what is committed.
    pub async fn lock(round: &mut Round<'_>, snapshot: &'a Snapshot, jobs: &[Job]) -> Result<Self> {
        let asked = jobs.iter().enumerate().filter_map(|(index, job)| match job.work {
            Work::Decide { id, commit, .. } => Some((index, id, commit)),
            _ => None,
        });
        let asked: Vec<_> = asked.collect();
        let rows = round.tx.lock_transactions(asked.iter().map(|it| it.1).collect()).await?;
        let rows = rows.into_iter().map(|row| (row.id, row)).collect();
        let mut this = Self { rows, ..Self::default() };
        let (mut wanted, mut repeats) = (Vec::new(), HashMap::new());
        for (job, id, commit) in asked {
            let Some(row) = this.rows.get_mut(&id) else {
                round.outcomes[job].refuse(no_transaction(id));
                continue;
            };
            let status = row.status(&snapshot.catalog, round.now);
            if !status.is_decided() {
                row.decide(commit, round.now);
                if commit {
                    wanted.extend(row.halves());
                    repeats
                        .extend(row.halves().zip(row.ids.clone()).filter(|(half, id)| half != id));
                }
                this.decided.push((id, Vec::new()));
            } else if commit != (status == TransactionStatus::Committed) {
                round.outcomes[job].refuse(already_decided(row));
                continue;
            }
            this.agreeing.push((job, id));
        }
        let halves = round.tx.halves(wanted).await?;
        let halves = without_repeats(round, halves, &repeats).await?;
        this.route(round, snapshot, halves);
        Ok(this)
    }

    /// Leaves out the messages of topics that have been deleted.
    fn route(&mut self, round: &Round, snapshot: &'a Snapshot, halves: Vec<Half>) {
        let mut routed = HashMap::<_, Vec<_>>::new();
        for Half { transaction, topic_id, delay, deliver_at, dedup, message } in halves {
            let row = self.rows.get(&transaction);
            let name = row.and_then(|row| row.topic(&snapshot.catalog, topic_id));
            let Some(topic) = name.and_then(|name| snapshot.topic(name).ok()) else { continue };
            let Stored { id, record, .. } = message;
            let partition = partition_for(topic, &record, round.caches.take_turns(topic.id, 1));
            let timing = Timing::of_columns(delay, deliver_at);
            let placed = Placed { topic, partition, record, timing, dedup, dedup_for: None };
            routed.entry(transaction).or_default().push((id, placed));
        }
        for (id, messages) in &mut self.decided {
            *messages = routed.remove(id).unwrap_or_default();
        }
    }

    pub fn messages(&self) -> impl Iterator<Item = &Placed<'a>> {
        self.decided.iter().flat_map(|(_, messages)| messages).map(|(_, placed)| placed)
    }

    pub async fn apply(mut self, round: &mut Round<'_>, intake: &mut Intake) -> Result<()> {
        let (mut changed, mut halves) = (Vec::new(), Vec::new());
        for (id, messages) in &self.decided {
            let Some(row) = self.rows.get_mut(id) else { continue };
            let add = |(id, placed): &(_, Placed)| (*id, intake.add(round, placed, Some(*id)));
            let stored_as: HashMap<_, _> = messages.iter().map(add).collect();
            for (half, id) in row.halves().zip(&mut row.ids) {
                // A repeat within the transaction goes where its original went.
                *id = stored_as.get(&half).or(stored_as.get(id)).copied().unwrap_or(*id);
            }
            halves.extend(row.halves());
            changed.push(row.clone());
        }
        // Segments of their own keep the gaps in their ids from the round's other messages.
        intake.flush(round);
        for (job, id) in self.agreeing {
            let ids = self.rows.get(&id).map(|row| row.ids.clone());
            round.outcomes[job].answer.ids = ids.unwrap_or_default();
        }
        round.tx.save_transactions(&changed).await?;
        round.tx.delete_halves(halves).await
    }
}

/// A half message that was a repeat when it was prepared stays one, even after the `dedupWindow`,
/// unless its original has been deleted since. `repeats` has the original of each.
async fn without_repeats(
    round: &mut Round<'_>,
    mut halves: Vec<Half>,
    repeats: &HashMap<MessageId, MessageId>,
) -> Result<Vec<Half>> {
    let deletion = |half: &Half| {
        repeats.get(&half.message.id).map(|original| DedupKey::of_deleted(half.topic_id, *original))
    };
    let keys = halves.iter().filter_map(deletion).collect();
    let found = round.tx.originals(keys).await?;
    let deleted: HashSet<_> = found.into_iter().map(|original| original.key).collect();
    halves.retain(|half| deletion(half).is_none_or(|key| deleted.contains(&key)));
    Ok(halves)
}

pub fn no_transaction(id: TransactionId) -> Problem {
    let detail =
        format!("there is no transaction {id}; one is forgotten an hour after its decision");
    Problem::new(Code::NotFound, detail)
}

fn already_decided(row: &TransactionRow) -> Problem {
    let fate = match (row.state.committed, row.decided_at) {
        (true, _) => "is committed",
        (false, NEVER) => "was rolled back when its topics were deleted",
        (false, _) => "is rolled back",
    };
    let detail = format!("transaction {} {fate}, and the first decision is final", row.id);
    Problem::new(Code::AlreadyDecided, detail)
}
