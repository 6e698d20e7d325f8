//! Preparing, deciding and showing transactions, and asking their producers about them.

use std::time::{Duration, Instant};

use rowmq_api::{
    CheckPoll, Checks, Deed, HalfMessage, Name, Object, Origin, Prepare, Problem, Transaction,
    TransactionId, TransactionIds, TransactionQuery, TransactionStatus, Transactions,
};
use rowmq_commit::{
    CheckBacks, Idempotency, Occasion, Result, Snapshot, Target, Work, check_readable,
    no_transaction, transact,
};
use rowmq_engine::NEVER;
use rowmq_store::{Catalog, Error as StoreError, Session, TransactionRow};
use tokio_util::sync::CancellationToken;

use super::{
    Broker, Caller, RequestId, Right,
    publish::{Draft, page_start},
};
use crate::time::timestamp;

/// How often a waiting poll looks for check-backs.
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// The reads that one look, or one page of the list, spends on transactions that it passes over.
const STEPS: usize = 64;
/// An answer takes no further transaction once their messages come to this.
const ANSWER_BYTES: i64 = 8 << 20;
/// What a message takes in memory beyond its record.
const MESSAGE_OVERHEAD: usize = 256;

impl Broker {
    pub async fn prepare_transaction(
        &self,
        caller: &Caller,
        prepare: Prepare,
        origin: &Origin,
        id: Option<RequestId<'_>>,
    ) -> Result<TransactionIds> {
        let Prepare { producer, messages, check_after, check_interval, max_checks, .. } = prepare;
        self.authorize_messages(caller, "messages", &messages).await?;
        let draft = Draft::addressed(self, origin, "messages", &messages)?;
        let terms = format!("{producer} {check_after} {check_interval} {max_checks}");
        let idempotency = id.map(|id| Idempotency {
            digest: id.name("prepare"),
            content: draft.fingerprint(terms.as_bytes()),
        });
        let target = Target::Producer(producer.clone());
        let checks =
            CheckBacks { producer, after: check_after, interval: check_interval, most: max_checks };
        let ids = self.submit(target, draft.finish(Occasion::Prepare(checks), idempotency)).await?;
        let (id, ids) = ids.split_first().ok_or(StoreError::Damaged("answer"))?;
        Ok(TransactionIds::new(TransactionId(id.0), ids.to_vec()))
    }

    pub async fn decide_transaction(
        &self,
        caller: &Caller,
        id: TransactionId,
        commit: bool,
    ) -> Result<TransactionIds> {
        let (session, Snapshot { catalog, now }, row) = self.find_transaction(caller, id).await?;
        drop(session);
        if commit && !row.status(&catalog, now).is_decided() {
            // A commit leaves out the messages of deleted topics, and an unreadable one looks deleted.
            let mut names = row.state.topics.iter().filter_map(|(id, _)| row.topic(&catalog, *id));
            names.try_for_each(|name| check_readable(&catalog, Object::Topic, name))?;
        }
        let records = if commit { row.state.bytes as usize } else { 0 };
        let work = Work::Decide { id, commit, bytes: records + row.ids.len() * MESSAGE_OVERHEAD };
        let answer = self.dispatcher.submit(Target::Producer(row.producer), work).await?;
        // Programs decide all the time, and that is no change by hand.
        if caller.is_person() {
            let deed = if commit { Deed::Commit } else { Deed::Rollback };
            let mut entry = self.entry(caller, deed, Object::Transaction, id);
            entry.count = Some(row.ids.len() as u64);
            self.audit_afterwards(entry).await;
        }
        Ok(TransactionIds::new(id, answer.ids))
    }

    pub async fn transaction(&self, caller: &Caller, id: TransactionId) -> Result<Transaction> {
        let (mut session, snapshot, row) = self.find_transaction(caller, id).await?;
        let shown = with_messages(&mut session, &snapshot, &[row]).await?;
        Ok(shown.into_iter().next().ok_or_else(|| no_transaction(id))?)
    }

    async fn find_transaction(
        &self,
        caller: &Caller,
        id: TransactionId,
    ) -> Result<(Session, Snapshot, TransactionRow)> {
        let (mut session, snapshot) = self.storage.read().await?;
        let row = session.transaction(id).await?.ok_or_else(|| no_transaction(id))?;
        check_scope(caller, &snapshot.catalog, &row)?;
        Ok((session, snapshot, row))
    }

    pub async fn transactions(
        &self,
        caller: &Caller,
        query: &TransactionQuery,
    ) -> Result<Transactions> {
        let mut after = page_start(query.cursor.as_deref())?;
        let (mut session, snapshot) = self.storage.read().await?;
        let only_undecided = !query.status.is_some_and(TransactionStatus::is_decided);
        let mut page = Transactions::default();
        'steps: for _ in 0..STEPS {
            let rows = session.transactions(after, only_undecided).await?;
            for row in &rows {
                if page.transactions.len() == query.limit as usize {
                    break 'steps;
                }
                after = row.id.0;
                let status = row.status(&snapshot.catalog, snapshot.now);
                if query.status.map_or(!status.is_decided(), |wanted| wanted == status)
                    && query.producer.as_ref().is_none_or(|wanted| *wanted == row.producer)
                    && check_scope(caller, &snapshot.catalog, row).is_ok()
                {
                    page.transactions.push(summary(&snapshot, row));
                }
            }
            if rows.len() < TransactionRow::STEP {
                return Ok(page);
            }
        }
        page.next = Some(after.to_string());
        Ok(page)
    }

    /// Hands out check-backs, each to one caller. `stopping` ends the wait.
    pub async fn checks(
        &self,
        caller: &Caller,
        producer: &Name,
        poll: &CheckPoll,
        stopping: &CancellationToken,
    ) -> Result<Checks> {
        let (until, mut checks) = (Instant::now() + poll.wait.duration(), Checks::default());
        loop {
            let due = self.due_checks(caller, producer, poll.max as usize).await?;
            if !due.is_empty() {
                checks.transactions =
                    transact!(self.storage, |tx| self.claim(tx, &due).await).await?;
            }
            let left = until.saturating_duration_since(Instant::now());
            if !checks.transactions.is_empty() || left.is_zero() {
                return Ok(checks);
            }
            // If another caller was quicker with these, more may be due behind them.
            let pause = if due.is_empty() { left.min(LOOK_EVERY) } else { Duration::ZERO };
            if stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                return Ok(checks);
            }
        }
    }

    /// Looks without locking, so that a poll which finds nothing writes nothing.
    async fn due_checks(
        &self,
        caller: &Caller,
        producer: &Name,
        max: usize,
    ) -> Result<Vec<TransactionId>> {
        let (mut session, Snapshot { now, catalog }) = self.storage.read().await?;
        // The token may have been revoked during the wait.
        caller.check(&catalog, Right::Connect)?;
        let (mut due, mut bytes, mut after) = (Vec::new(), 0, (0, 0));
        for _ in 0..STEPS {
            let rows = session.transactions_to_check(producer, after, now).await?;
            for row in &rows {
                after = (row.check_at, row.id.0);
                if !row.status(&catalog, now).is_decided()
                    && check_scope(caller, &catalog, row).is_ok()
                {
                    due.push(row.id);
                    bytes += row.state.bytes + (row.ids.len() * MESSAGE_OVERHEAD) as i64;
                }
                if due.len() == max || bytes >= ANSWER_BYTES {
                    return Ok(due);
                }
            }
            if rows.len() < TransactionRow::STEP {
                break;
            }
        }
        Ok(due)
    }

    /// A check-back is counted as it is handed out, so one that is never answered holds up no other.
    async fn claim(&self, tx: &mut Session, ids: &[TransactionId]) -> Result<Vec<Transaction>> {
        let mut rows = tx.lock_transactions(ids.to_vec()).await?;
        let snapshot = self.storage.snapshot(tx).await?;
        let Snapshot { now, catalog } = &snapshot;
        rows.retain(|row| row.check_at <= *now && !row.status(catalog, *now).is_decided());
        rows.iter_mut().for_each(|row| row.check(*now));
        tx.save_transactions(&rows).await?;
        with_messages(tx, &snapshot, &rows).await
    }
}

/// A token has a say in a transaction only if it may publish to all of its topics that still exist.
/// A later topic with the name of a deleted one gives no say.
fn check_scope(caller: &Caller, catalog: &Catalog, row: &TransactionRow) -> Result<(), Problem> {
    let topics = &row.state.topics;
    let mut existing = topics.iter().filter_map(|(id, _)| row.topic(catalog, *id)).peekable();
    if existing.peek().is_some() {
        return caller.check_publish(catalog, existing);
    }
    caller.check_publish(catalog, topics.iter().map(|(_, name)| name))?;
    if topics.iter().any(|(_, name)| catalog.topics.contains_key(name)) {
        caller.check(catalog, Right::Administer).map_err(|_| no_transaction(row.id))?;
    }
    Ok(())
}

fn summary(snapshot: &Snapshot, row: &TransactionRow) -> Transaction {
    let time = |time| (time != NEVER).then(|| timestamp(time));
    let mut shown =
        Transaction::new(row.id, row.producer.clone(), timestamp(row.state.prepared_at));
    shown.status = row.status(&snapshot.catalog, snapshot.now);
    shown.topics = row.state.topics.iter().map(|(_, name)| name.clone()).collect();
    shown.message_count = row.ids.len() as u32;
    shown.checks = row.state.checks;
    shown.next_check_at = time(row.check_at).filter(|_| !shown.status.is_decided());
    shown.decided_at = time(row.decided_at);
    shown
}

/// `rows` must ascend by id.
async fn with_messages(
    session: &mut Session,
    snapshot: &Snapshot,
    rows: &[TransactionRow],
) -> Result<Vec<Transaction>> {
    let mut shown: Vec<_> = rows.iter().map(|row| summary(snapshot, row)).collect();
    let ids = rows.iter().flat_map(TransactionRow::halves).collect();
    for half in session.halves(ids).await? {
        let Ok(index) = rows.binary_search_by_key(&half.transaction, |row| row.id) else {
            continue;
        };
        let (row, messages) = (&rows[index], &mut shown[index].messages);
        let id = row.ids.get((half.message.id.0 - row.id.0 - 1) as usize);
        if let Some((id, topic)) = id.zip(row.topic(&snapshot.catalog, half.topic_id)) {
            messages.push(HalfMessage::new(*id, topic.clone(), half.message.record.decode()?));
        }
    }
    Ok(shown)
}
