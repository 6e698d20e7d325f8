//! The producer transactions that a batch prepares, commits or rolls back.

use std::collections::{BTreeMap, HashMap, HashSet};

use rowmq_api::{Code, MessageId, Problem, TransactionId, TransactionStatus};
use rowmq_engine::Millis;
use rowmq_store::{
    DedupKey, PreparedMessage, Result, StoredMessage, Topic, TransactionRow, TransactionState,
};

use crate::{
    appender::{Appender, RoutedMessage},
    batch_tx::BatchTx,
    job::{Job, Work},
    publication::{CheckBacks, Timing},
    storage::Snapshot,
};

/// The producer transactions that a batch prepares.
#[derive(Default)]
pub(crate) struct TxnPreparation {
    catalog_revision: i64,
    transactions: Vec<TransactionRow>,
    prepared_messages: Vec<PreparedMessage>,
}

impl TxnPreparation {
    pub fn new(snapshot: &Snapshot) -> Self {
        Self { catalog_revision: snapshot.catalog.revision, ..Self::default() }
    }

    /// Prepares a transaction. Returns its id, followed by the ids of its messages.
    ///
    /// A prepared message gets no dedup record before the commit. Otherwise a publish could be
    /// dropped as the duplicate of a message that is then rolled back.
    pub fn add(
        &mut self,
        now: Millis,
        appender: &mut Appender,
        checks: &CheckBacks,
        topics: &[&Topic],
        messages: &[RoutedMessage],
    ) -> Vec<MessageId> {
        let transaction = TransactionId(appender.take_spare_ids(1 + messages.len()));
        let mut ids = Vec::with_capacity(messages.len());
        let mut first_ids = HashMap::new();
        for (id, routed) in (transaction.0 + 1..).map(MessageId).zip(messages) {
            let first_here =
                routed.dedup.as_ref().map_or(id, |key| *first_ids.entry(key).or_insert(id));
            ids.push(appender.dedup.original(routed.dedup.as_ref()).unwrap_or(first_here));
            let topic_id = routed.topic.id;
            let (delay, deliver_at) = routed.timing.columns();
            let message = StoredMessage { id, published_at: now, record: routed.record.clone() };
            let dedup = routed.dedup.clone();
            self.prepared_messages.push(PreparedMessage {
                transaction,
                topic_id,
                delay,
                deliver_at,
                dedup,
                message,
            });
        }
        let result_ids = [&[MessageId(transaction.0)], ids.as_slice()].concat();
        self.transactions.push(TransactionRow {
            id: transaction,
            producer: checks.producer.clone(),
            check_at: Timing::After(checks.after).due_at(now).unwrap_or(now),
            decided_at: Millis::NEVER,
            ids,
            state: TransactionState {
                committed: false,
                prepared_at: now,
                topics: topics.iter().map(|topic| (topic.id, topic.name.clone())).collect(),
                catalog_revision: self.catalog_revision,
                bytes: messages.iter().map(|message| message.record.size()).sum(),
                checks: 0,
                max_checks: checks.max_checks,
                check_interval: checks.interval,
                give_up_at: Millis::NEVER,
            },
        });
        result_ids
    }

    pub async fn save(self, batch: &mut BatchTx<'_>) -> Result<()> {
        batch.tx.upsert_transactions(&self.transactions).await?;
        batch.tx.insert_prepared_messages(&self.prepared_messages).await
    }
}

/// The producer transactions that a batch commits or rolls back.
#[derive(Default)]
pub(crate) struct TxnResolution<'a> {
    rows: BTreeMap<TransactionId, TransactionRow>,
    /// The transactions that this batch resolves, in the order of their jobs.
    resolved: Vec<Resolved<'a>>,
    /// The requests that agree with their transaction's decision, made in this batch or earlier.
    accepted: Vec<Request>,
}

struct Resolved<'a> {
    id: TransactionId,
    /// The messages to append, with the ids that they were prepared with. Empty for a rollback.
    messages: Vec<(MessageId, RoutedMessage<'a>)>,
}

/// A job's request to commit or roll back.
#[derive(Clone, Copy)]
struct Request {
    job: usize,
    id: TransactionId,
    commit: bool,
}

impl<'a> TxnResolution<'a> {
    /// Locks the transactions, decides those that are undecided, and routes the committed messages.
    /// The first decision on a transaction is final, so a request for the opposite is refused.
    pub async fn lock(
        batch: &mut BatchTx<'_>,
        snapshot: &'a Snapshot,
        jobs: &[Job],
    ) -> Result<Self> {
        let requests = jobs.iter().enumerate().filter_map(|(index, job)| match job.work {
            Work::ResolveTransaction { id, commit, .. } => Some(Request { job: index, id, commit }),
            _ => None,
        });
        let requests: Vec<_> = requests.collect();
        let rows = batch.tx.lock_transactions(requests.iter().map(|it| it.id).collect()).await?;
        let rows = rows.into_iter().map(|row| (row.id, row)).collect();
        let mut this = Self { rows, ..Self::default() };
        let mut wanted = Vec::new();
        let mut duplicates = HashMap::new();
        for request @ Request { job, id, commit } in requests {
            let Some(row) = this.rows.get_mut(&id) else {
                batch.outcomes[job].refuse(transaction_not_found(id));
                continue;
            };
            let status = row.status(&snapshot.catalog, batch.now);
            if !status.is_decided() {
                row.decide(commit, batch.now);
                if commit {
                    wanted.extend(row.prepared_ids());
                    duplicates.extend(
                        row.prepared_ids()
                            .zip(row.ids.clone())
                            .filter(|(prepared, id)| prepared != id),
                    );
                }
                this.resolved.push(Resolved { id, messages: Vec::new() });
            } else if commit != (status == TransactionStatus::Committed) {
                batch.outcomes[job].refuse(already_decided(row));
                continue;
            }
            this.accepted.push(request);
        }
        let prepared_messages = batch.tx.list_prepared_messages(wanted).await?;
        let prepared_messages = without_duplicates(batch, prepared_messages, &duplicates).await?;
        this.route(batch, snapshot, prepared_messages);
        Ok(this)
    }

    /// Chooses partitions for the committed messages. Messages of deleted topics are left out.
    fn route(
        &mut self,
        batch: &mut BatchTx,
        snapshot: &'a Snapshot,
        prepared_messages: Vec<PreparedMessage>,
    ) {
        let mut by_transaction = HashMap::<_, Vec<_>>::new();
        for PreparedMessage { transaction, topic_id, delay, deliver_at, dedup, message } in
            prepared_messages
        {
            let row = self.rows.get(&transaction);
            let name = row.and_then(|row| row.topic(&snapshot.catalog, topic_id));
            let Some(topic) = name.and_then(|name| snapshot.topic(name).ok()) else { continue };
            let StoredMessage { id, record, .. } = message;
            let partition = batch.round_robin.partition_for(&batch.caches, topic, &record);
            let timing = Timing::from_columns(delay, deliver_at);
            let routed =
                RoutedMessage { topic, partition, record, timing, dedup, dedup_window: None };
            by_transaction.entry(transaction).or_default().push((id, routed));
        }
        for Resolved { id, messages } in &mut self.resolved {
            *messages = by_transaction.remove(id).unwrap_or_default();
        }
    }

    pub fn messages(&self) -> impl Iterator<Item = &RoutedMessage<'a>> {
        self.resolved.iter().flat_map(|it| &it.messages).map(|(_, routed)| routed)
    }

    /// Appends the committed messages, stores the decisions, and deletes the prepared messages.
    pub async fn apply(mut self, batch: &mut BatchTx<'_>, appender: &mut Appender) -> Result<()> {
        let mut changed = Vec::new();
        let mut prepared_messages = Vec::new();
        for Resolved { id, messages } in &self.resolved {
            let Some(row) = self.rows.get_mut(id) else { continue };
            let add =
                |(id, routed): &(_, RoutedMessage)| (*id, appender.add(batch, routed, Some(*id)));
            let stored_as: HashMap<_, _> = messages.iter().map(add).collect();
            for (prepared, id) in row.prepared_ids().zip(&mut row.ids) {
                // A duplicate within the transaction gets the id under which its original was
                // stored.
                *id = stored_as.get(&prepared).or(stored_as.get(id)).copied().unwrap_or(*id);
            }
            prepared_messages.extend(row.prepared_ids());
            changed.push(row.clone());
        }
        // These messages keep the ids from their prepare. Pack them into segments of their own, so
        // that the ids in the batch's other segments stay consecutive.
        appender.flush(batch);
        for Request { job, id, .. } in self.accepted {
            let ids = self.rows.get(&id).map(|row| row.ids.clone());
            batch.outcomes[job].result.ids = ids.unwrap_or_default();
        }
        batch.tx.upsert_transactions(&changed).await?;
        batch.tx.delete_prepared_messages(prepared_messages).await
    }
}

/// Drops the prepared messages that were duplicates at their prepare, even if the `dedupWindow` has
/// passed since. A duplicate is kept if its original has been deleted. `duplicates` maps each
/// duplicate to its original.
async fn without_duplicates(
    batch: &mut BatchTx<'_>,
    mut prepared_messages: Vec<PreparedMessage>,
    duplicates: &HashMap<MessageId, MessageId>,
) -> Result<Vec<PreparedMessage>> {
    let deletion_key = |prepared: &PreparedMessage| {
        duplicates
            .get(&prepared.message.id)
            .map(|original| DedupKey::deletion_marker(prepared.topic_id, *original))
    };
    let keys = prepared_messages.iter().filter_map(deletion_key).collect();
    let found = batch.tx.list_dedup_records(keys).await?;
    let deleted: HashSet<_> = found.into_iter().map(|original| original.key).collect();
    prepared_messages
        .retain(|prepared| deletion_key(prepared).is_none_or(|key| deleted.contains(&key)));
    Ok(prepared_messages)
}

pub fn transaction_not_found(id: TransactionId) -> Problem {
    let detail =
        format!("there is no transaction {id}; one is forgotten an hour after its decision");
    Problem::new(Code::NotFound, detail)
}

fn already_decided(row: &TransactionRow) -> Problem {
    let decision = match (row.state.committed, row.decided_at) {
        (true, _) => "is committed",
        (false, Millis::NEVER) => "was rolled back when its topics were deleted",
        (false, _) => "is rolled back",
    };
    let detail = format!("transaction {} {decision}, and the first decision is final", row.id);
    Problem::new(Code::AlreadyDecided, detail)
}
