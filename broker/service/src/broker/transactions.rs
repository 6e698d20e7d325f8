//! Prepares, commits, rolls back and lists producer transactions, and hands out their check-backs.

use std::time::{Duration, Instant};

use rowmq_api::{
    CheckPoll, Checks, Deed, HalfMessage, Name, Object, Origin, Prepare, Problem, Transaction,
    TransactionId, TransactionIds, TransactionQuery, TransactionStatus, Transactions,
};
use rowmq_commit::{
    CheckBacks, Idempotency, PublishKind, Result, Snapshot, Target, Work, check_readable, transact,
    transaction_not_found,
};
use rowmq_engine::{Millis, timestamp};
use rowmq_store::{Catalog, CheckPosition, Error as StoreError, Session, TransactionRow};
use tokio_util::sync::CancellationToken;

use super::{
    Broker, Caller, RequestId, Right, access::read_only, paging::page_start,
    publish::PublicationBuilder,
};

/// How often a waiting poll looks for check-backs.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The most pages of rows that are read for one search for check-backs, or for one page of the
/// list. This bounds the work when most rows do not match.
const MAX_PAGES_READ: usize = 64;
/// A reply takes no further transaction once its messages reach this size.
const REPLY_BYTES: i64 = 8 << 20;
/// The bytes of memory that a message takes in addition to its record.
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
        let builder = PublicationBuilder::addressed(self, origin, "messages", &messages)?;
        let schedule = format!("{producer} {check_after} {check_interval} {max_checks}");
        let idempotency = id.map(|id| Idempotency {
            digest: id.digest("prepare"),
            content_hash: builder.fingerprint(schedule.as_bytes()),
        });
        let target = Target::Producer(producer.clone());
        let checks =
            CheckBacks { producer, after: check_after, interval: check_interval, max_checks };
        let publication = builder.finish(PublishKind::Prepare(checks), idempotency, caller.token());
        let ids = self.submit_publication(target, publication).await?;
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
            // A commit drops the messages of deleted topics. An unreadable topic would look
            // deleted, so refuse the commit.
            let mut names = row.state.topics.iter().filter_map(|(id, _)| row.topic(&catalog, *id));
            names.try_for_each(|name| check_readable(&catalog, Object::Topic, name))?;
        }
        let records = if commit { row.state.bytes as usize } else { 0 };
        let work = Work::ResolveTransaction {
            id,
            commit,
            bytes: records + row.ids.len() * MESSAGE_OVERHEAD,
        };
        let result = self.forwarder.submit(Target::Producer(row.producer.clone()), work).await?;
        // Only a person's decision is audited. For a program, deciding is routine work.
        if caller.is_person() {
            let deed = if commit { Deed::Commit } else { Deed::Rollback };
            let mut entry = self.audit_entry(caller, deed, Object::Transaction, id);
            entry.count = Some(row.ids.len() as u64);
            self.audit_after_commit(entry).await;
        }
        let mut reply = TransactionIds::new(id, result.ids);
        let deleted = row.state.topics.iter().filter(|(id, _)| row.topic(&catalog, *id).is_none());
        reply.deleted_topics = deleted.map(|(_, name)| name.clone()).collect();
        Ok(reply)
    }

    pub async fn transaction(&self, caller: &Caller, id: TransactionId) -> Result<Transaction> {
        let (mut session, snapshot, row) = self.find_transaction(caller, id).await?;
        let views = with_messages(&mut session, &snapshot, &[row]).await?;
        Ok(views.into_iter().next().ok_or_else(|| transaction_not_found(id))?)
    }

    async fn find_transaction(
        &self,
        caller: &Caller,
        id: TransactionId,
    ) -> Result<(Session, Snapshot, TransactionRow)> {
        let (mut session, snapshot) = self.storage.read().await?;
        let row = session.get_transaction(id).await?.ok_or_else(|| transaction_not_found(id))?;
        check_access(caller, &snapshot.catalog, &row)?;
        Ok((session, snapshot, row))
    }

    pub async fn transactions(
        &self,
        caller: &Caller,
        query: &TransactionQuery,
    ) -> Result<Transactions> {
        let mut after = TransactionId(page_start(query.cursor.as_deref())?);
        let (mut session, snapshot) = self.storage.read().await?;
        let only_undecided = !query.status.is_some_and(TransactionStatus::is_decided);
        let mut page = Transactions::default();
        'pages: for _ in 0..MAX_PAGES_READ {
            let rows = session.list_transactions(after, only_undecided).await?;
            for row in &rows {
                if page.transactions.len() == query.limit as usize {
                    break 'pages;
                }
                after = row.id;
                let status = row.status(&snapshot.catalog, snapshot.now);
                if query.status.map_or(!status.is_decided(), |wanted| wanted == status)
                    && query.producer.as_ref().is_none_or(|wanted| *wanted == row.producer)
                    && (check_access(caller, &snapshot.catalog, row).is_ok()
                        || read_only::may_list(caller, &snapshot.catalog, row))
                {
                    page.transactions.push(summary(&snapshot, row));
                }
            }
            if rows.len() < TransactionRow::PAGE_ROWS {
                return Ok(page);
            }
        }
        page.next = Some(after.0.to_string());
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
            let (due, pause) = self.due_checks(caller, producer, poll.max as usize).await?;
            if !due.is_empty() {
                checks.transactions =
                    transact!(self.storage, |tx| self.claim_checks(tx, &due).await).await?;
            }
            let left = until.saturating_duration_since(Instant::now());
            if !checks.transactions.is_empty() || left.is_zero() {
                return Ok(checks);
            }
            // If another caller claimed these first, more may be due, so search again at once.
            let pause = if due.is_empty() { left.min(pause) } else { Duration::ZERO };
            if stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                return Ok(checks);
            }
        }
    }

    /// Finds the transactions that are due for a check-back, and how long to wait if there are none.
    /// It takes no lock, so that a poll which finds nothing writes nothing.
    async fn due_checks(
        &self,
        caller: &Caller,
        producer: &Name,
        max: usize,
    ) -> Result<(Vec<TransactionId>, Duration)> {
        let (mut session, Snapshot { now, catalog }) = self.storage.read().await?;
        // The token may have been revoked during the wait.
        caller.check(&catalog, Right::Connect)?;
        let (mut due, mut bytes, mut after) = (Vec::new(), 0, CheckPosition::START);
        for _ in 0..MAX_PAGES_READ {
            let next_poll = now + POLL_INTERVAL.into();
            let rows = session.list_transactions_to_check(producer, after, next_poll).await?;
            for row in &rows {
                if row.check_at > now {
                    return Ok((due, row.check_at.since(now).duration()));
                }
                after = CheckPosition { check_at: row.check_at, id: row.id };
                if !row.status(&catalog, now).is_decided()
                    && check_access(caller, &catalog, row).is_ok()
                {
                    due.push(row.id);
                    bytes += row.state.bytes + (row.ids.len() * MESSAGE_OVERHEAD) as i64;
                }
                if due.len() == max || bytes >= REPLY_BYTES {
                    return Ok((due, Duration::ZERO));
                }
            }
            if rows.len() < TransactionRow::PAGE_ROWS {
                break;
            }
        }
        Ok((due, POLL_INTERVAL))
    }

    /// Locks the transactions, and records a check-back for those that are still due. Another
    /// caller may have claimed some since the unlocked read. A check-back counts when it is handed
    /// out, so a producer that never replies does not delay the other transactions.
    async fn claim_checks(
        &self,
        tx: &mut Session,
        ids: &[TransactionId],
    ) -> Result<Vec<Transaction>> {
        let mut rows = tx.lock_transactions(ids.to_vec()).await?;
        let snapshot = self.storage.snapshot(tx).await?;
        let Snapshot { now, catalog } = &snapshot;
        rows.retain(|row| row.check_at <= *now && !row.status(catalog, *now).is_decided());
        rows.iter_mut().for_each(|row| row.record_check(*now));
        tx.upsert_transactions(&rows).await?;
        with_messages(tx, &snapshot, &rows).await
    }
}

/// Checks that the caller may publish to all of the transaction's topics that still exist. A new
/// topic with the name of a deleted topic gives no access to the transaction.
fn check_access(caller: &Caller, catalog: &Catalog, row: &TransactionRow) -> Result<(), Problem> {
    let topics = &row.state.topics;
    let mut existing = topics.iter().filter_map(|(id, _)| row.topic(catalog, *id)).peekable();
    if existing.peek().is_some() {
        return caller.check_publish(catalog, existing);
    }
    caller.check_publish(catalog, topics.iter().map(|(_, name)| name))?;
    if topics.iter().any(|(_, name)| catalog.topics.contains_key(name)) {
        caller.check(catalog, Right::Administer).map_err(|_| transaction_not_found(row.id))?;
    }
    Ok(())
}

fn summary(snapshot: &Snapshot, row: &TransactionRow) -> Transaction {
    let time = |time| (time != Millis::NEVER).then(|| timestamp(time));
    let mut view = Transaction::new(row.id, row.producer.clone(), timestamp(row.state.prepared_at));
    view.status = row.status(&snapshot.catalog, snapshot.now);
    view.topics = row.state.topics.iter().map(|(_, name)| name.clone()).collect();
    view.message_count = row.ids.len() as u32;
    view.checks = row.state.checks;
    view.next_check_at = time(row.check_at).filter(|_| !view.status.is_decided());
    view.decided_at = time(row.decided_at);
    view
}

/// The transactions with their prepared messages. `rows` must be sorted by id.
async fn with_messages(
    session: &mut Session,
    snapshot: &Snapshot,
    rows: &[TransactionRow],
) -> Result<Vec<Transaction>> {
    let mut views: Vec<_> = rows.iter().map(|row| summary(snapshot, row)).collect();
    let ids = rows.iter().flat_map(TransactionRow::prepared_ids).collect();
    for prepared in session.list_prepared_messages(ids).await? {
        let Ok(index) = rows.binary_search_by_key(&prepared.transaction, |row| row.id) else {
            continue;
        };
        let (row, messages) = (&rows[index], &mut views[index].messages);
        let id = row.ids.get((prepared.message.id.0 - row.id.0 - 1) as usize);
        if let Some((id, topic)) = id.zip(row.topic(&snapshot.catalog, prepared.topic_id)) {
            messages.push(HalfMessage::new(*id, topic.clone(), prepared.message.record.decode()?));
        }
    }
    Ok(views)
}
