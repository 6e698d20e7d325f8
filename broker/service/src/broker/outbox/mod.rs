//! Publishes the rows that applications insert into the outbox table.
//!
//! Every broker reads the first rows, without a lock. The batch that publishes a topic's rows also
//! deletes them, and refuses the publish if any of the rows is already gone. So each row is
//! published once, and no row overtakes another.

mod row;

use std::collections::{BTreeMap, HashSet};

use futures::future::join_all;
use rowmq_api::{
    Code, Deed, Message, Name, Object, Origin, PageQuery, Problem, RejectedRow, RejectedRows,
    TopicSpec, limits,
};
use rowmq_commit::{Failure, PublishKind, Result, Snapshot, Target, check_size, transact};
use rowmq_engine::timestamp;
use rowmq_store::{OutboxId, OutboxPage, Session};

use super::{Broker, Caller, paging::page_start, publish::PublicationBuilder};

/// The ids of the rows that cannot be published, grouped by reason.
#[derive(Default)]
struct Rejections(BTreeMap<String, Vec<OutboxId>>);

impl Rejections {
    fn add(&mut self, id: OutboxId, reason: String) {
        self.0.entry(reason).or_default().push(id);
    }

    /// Moves the rows to the table of rejected rows. They are locked first, so that a row which
    /// another broker has already handled is skipped.
    async fn save(&self, tx: &mut Session) -> Result<()> {
        let ids = self.0.values().flatten().copied().collect();
        let locked: HashSet<_> = tx.lock_outbox_rows(ids).await?.into_iter().collect();
        let now = tx.read_clock().await?.now;
        for (reason, ids) in &self.0 {
            let ids = ids.iter().copied().filter(|id| locked.contains(id)).collect();
            tx.reject_outbox_rows(ids, reason, now).await?;
        }
        Ok(())
    }
}

impl Broker {
    /// Publishes or rejects the first rows of the outbox. Returns whether there were any rows.
    pub async fn relay_outbox(&self) -> Result<bool> {
        let OutboxPage { rows, oversized, unreadable } =
            self.storage.store.read().await?.get_outbox_page().await?;
        if rows.is_empty() && oversized.is_empty() && unreadable.is_empty() {
            return Ok(false);
        }
        let (mut rejections, mut by_topic) = (Rejections::default(), BTreeMap::<_, Vec<_>>::new());
        for id in oversized {
            let max = limits::REQUEST_BYTES;
            rejections
                .add(id, format!("the row is over {max} bytes long; make its message smaller"));
        }
        for id in unreadable {
            let reason = "the row has text that is not UTF-8 and cannot be converted to it; \
                          check the client_encoding of the application that inserts it";
            rejections.add(id, reason.to_owned());
        }
        for row in rows {
            match row::parse(&row) {
                Ok((topic, message)) => by_topic.entry(topic).or_default().push((row.id, message)),
                Err(fault) => rejections.add(row.id, fault.to_string()),
            }
        }
        // Read the catalog after the rows, so that it has every topic that was created before one
        // of the rows was inserted.
        let snapshot = self.snapshot().await?;
        let (origin, mut publishes) = (Origin::new(None, "outbox".parse().ok()), Vec::new());
        for (topic, rows) in &by_topic {
            let (mut builder, mut ids) = (PublicationBuilder::new(self, &origin), Vec::new());
            for (id, message) in rows {
                let fits = self.check_row(&snapshot, topic, message);
                match fits.and_then(|()| builder.push(topic, message, |fault| fault)) {
                    Ok(()) => ids.push(*id),
                    Err(failure) => rejections.add(*id, failure.to_string()),
                }
            }
            if !ids.is_empty() {
                let publication = builder.finish(PublishKind::Outbox(ids), None, None);
                publishes.push(self.submit_publication(Target::Topic(topic.clone()), publication));
            }
        }
        let published = join_all(publishes).await;
        if !rejections.0.is_empty() {
            transact!(self.storage, |tx| rejections.save(tx).await).await?;
            let rows = rejections.0.values().map(Vec::len).sum::<usize>();
            tracing::warn!(rows, "set outbox rows aside; `rowmq outbox rejected` shows why");
        }
        for result in published {
            match result {
                // Another broker has published the rows, or the topic has changed. The next pass
                // handles both cases.
                Err(Failure::Refused(problem)) if matches!(problem.status, 404 | 409 | 413) => {}
                result => drop(result?),
            }
        }
        Ok(true)
    }

    fn check_row(&self, snapshot: &Snapshot, topic: &Name, message: &Message) -> Result<()> {
        let size = message.body.as_bytes().len();
        match snapshot.topic(topic) {
            Ok(topic) => Ok(check_size(&topic.spec, size, "body")?),
            Err(_) if self.auto_create => Ok(check_size(&TopicSpec::default(), size, "body")?),
            Err(missing) => Err(missing.into()),
        }
    }

    pub async fn rejected_rows(&self, query: &PageQuery) -> Result<RejectedRows> {
        let (after, mut page) = (page_start(query.cursor.as_deref())?, RejectedRows::default());
        let mut rows = self
            .storage
            .store
            .read()
            .await?
            .list_rejected_outbox_rows(after, query.limit + 1)
            .await?;
        if rows.len() > query.limit as usize {
            rows.pop();
            page.next = rows.last().map(|last| last.id.to_string());
        }
        for row in rows {
            let mut rejected = RejectedRow::default();
            (rejected.id, rejected.outbox_id) = (row.id, row.outbox_id.0);
            (rejected.rejected_at, rejected.reason) = (timestamp(row.rejected_at), row.reason);
            (rejected.topic, rejected.key, rejected.body) = (row.topic, row.key, row.body);
            page.rows.push(rejected);
        }
        Ok(page)
    }

    pub async fn delete_rejected_row(&self, caller: &Caller, id: i64) -> Result<()> {
        transact!(self.storage, |tx| {
            if !tx.delete_rejected_outbox_row(id).await? {
                let detail = format!("there is no rejected outbox row {id}");
                return Err(Problem::new(Code::NotFound, detail).into());
            }
            Ok(tx
                .insert_audit_entry(self.audit_entry(caller, Deed::Delete, Object::OutboxRow, id))
                .await?)
        })
        .await
    }
}
