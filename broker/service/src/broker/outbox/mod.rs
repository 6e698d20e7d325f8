//! Publishing the rows that applications insert into the outbox table.
//!
//! Every broker reads the first rows, without a lock. The round that publishes a topic's rows also
//! deletes them, and is refused if one is gone, so each is published once and none overtakes another.

mod row;

use std::collections::{BTreeMap, HashSet};

use futures::future::join_all;
use rowmq_api::{
    Code, Deed, Message, Name, Object, Origin, PageQuery, Problem, RejectedRow, RejectedRows,
    TopicSpec, limits,
};
use rowmq_commit::{Failure, Occasion, Result, Snapshot, Target, check_size, transact};
use rowmq_store::{OutboxPage, Session};

use super::{
    Broker, Caller,
    publish::{Draft, page_start},
};
use crate::time::timestamp;

/// The ids of rows that cannot be published, by the reason.
#[derive(Default)]
struct Rejects(BTreeMap<String, Vec<i64>>);

impl Rejects {
    fn add(&mut self, id: i64, reason: String) {
        self.0.entry(reason).or_default().push(id);
    }

    async fn set_aside(&self, tx: &mut Session) -> Result<()> {
        let ids = self.0.values().flatten().copied().collect();
        let locked: HashSet<_> = tx.lock_outbox(ids).await?.into_iter().collect();
        let now = tx.moment().await?.now;
        for (reason, ids) in &self.0 {
            let ids = ids.iter().copied().filter(|id| locked.contains(id)).collect();
            tx.reject(ids, reason, now).await?;
        }
        Ok(())
    }
}

impl Broker {
    /// Publishes or sets aside the first rows of the outbox, and says whether there were any.
    pub async fn relay_outbox(&self) -> Result<bool> {
        let OutboxPage { rows, oversized, unreadable } =
            self.storage.store.read().await?.outbox().await?;
        if rows.is_empty() && oversized.is_empty() && unreadable.is_empty() {
            return Ok(false);
        }
        let (mut rejects, mut by_topic) = (Rejects::default(), BTreeMap::<_, Vec<_>>::new());
        for id in oversized {
            let most = limits::REQUEST_BYTES;
            rejects.add(id, format!("the row is over {most} bytes long; make its message smaller"));
        }
        for id in unreadable {
            let reason = "the row has text that is not UTF-8 and cannot be converted to it; \
                          check the client_encoding of the application that inserts it";
            rejects.add(id, reason.to_owned());
        }
        for row in rows {
            match row::parse(&row) {
                Ok((topic, message)) => by_topic.entry(topic).or_default().push((row.id, message)),
                Err(fault) => rejects.add(row.id, fault.to_string()),
            }
        }
        // It is read after the rows, so it has every topic that was created before one of them.
        let snapshot = self.snapshot().await?;
        let (origin, mut publishes) = (Origin::new(None, "outbox".parse().ok()), Vec::new());
        for (topic, rows) in &by_topic {
            let (mut draft, mut ids) = (Draft::new(self, &origin), Vec::new());
            for (id, message) in rows {
                let fits = self.check_row(&snapshot, topic, message);
                match fits.and_then(|()| draft.push(topic, message, |fault| fault)) {
                    Ok(()) => ids.push(*id),
                    Err(failure) => rejects.add(*id, failure.to_string()),
                }
            }
            if !ids.is_empty() {
                let publication = draft.finish(Occasion::Outbox(ids), None);
                publishes.push(self.submit(Target::Topic(topic.clone()), publication));
            }
        }
        let published = join_all(publishes).await;
        if !rejects.0.is_empty() {
            transact!(self.storage, |tx| rejects.set_aside(tx).await).await?;
            let rows = rejects.0.values().map(Vec::len).sum::<usize>();
            tracing::warn!(rows, "set outbox rows aside; `rowmq outbox rejected` shows why");
        }
        for result in published {
            match result {
                // Another broker was quicker or the topic has changed, and the next pass sees which.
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
        let mut rows = self.storage.store.read().await?.rejections(after, query.limit + 1).await?;
        if rows.len() > query.limit as usize {
            rows.pop();
            page.next = rows.last().map(|last| last.id.to_string());
        }
        for row in rows {
            let mut shown = RejectedRow::default();
            (shown.id, shown.outbox_id) = (row.id, row.outbox_id);
            (shown.rejected_at, shown.reason) = (timestamp(row.rejected_at), row.reason);
            (shown.topic, shown.key, shown.body) = (row.topic, row.key, row.body);
            page.rows.push(shown);
        }
        Ok(page)
    }

    pub async fn delete_rejected_row(&self, caller: &Caller, id: i64) -> Result<()> {
        transact!(self.storage, |tx| {
            if !tx.delete_rejection(id).await? {
                let detail = format!("there is no rejected outbox row {id}");
                return Err(Problem::new(Code::NotFound, detail).into());
            }
            Ok(tx.audit(self.entry(caller, Deed::Delete, Object::OutboxRow, id)).await?)
        })
        .await
    }
}
