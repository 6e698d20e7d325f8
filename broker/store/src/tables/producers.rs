//! The producers that have recently published to each topic.

use std::cmp::Reverse;

use rowmq_api::Origin;
use rowmq_engine::Millis;

use crate::{
    Result, Session, TopicId,
    sql::{Row, Table, values},
};

pub(super) const PRODUCERS: Table =
    Table { name: "rowmq_producers", key: "topic_id, token, client", rest: "seen_at" };

#[derive(Clone, Debug)]
pub struct ProducerRow {
    pub topic_id: TopicId,
    pub origin: Origin,
    pub seen_at: Millis,
}

impl Session {
    /// Records that each producer in `seen` has published to its topic at `now`.
    pub async fn upsert_producers(
        &mut self,
        seen: &[(TopicId, Origin)],
        now: Millis,
    ) -> Result<()> {
        // Write in key order, so that two brokers do not deadlock.
        let mut seen: Vec<_> = seen.iter().map(|(id, by)| (*id, &by.token, &by.client)).collect();
        seen.sort_unstable();
        let rows = seen.into_iter().map(|(topic, token, client)| {
            let [token, client] = [token, client].map(|it| it.as_deref().unwrap_or_default());
            values![topic, token, client, now]
        });
        self.upsert(&PRODUCERS, rows.collect()).await
    }

    /// The `limit` producers that have published to any of `topics` most recently, newest first.
    pub async fn list_producers(
        &mut self,
        topics: Vec<TopicId>,
        limit: usize,
    ) -> Result<Vec<ProducerRow>> {
        let clauses = "WHERE topic_id IN (?...) ORDER BY seen_at DESC LIMIT ?";
        let read = |row: &mut Row| {
            Ok(ProducerRow {
                topic_id: row.int()?,
                origin: Origin::new(row.optional_name()?, row.optional_name()?),
                seen_at: row.int()?,
            })
        };
        let sql = PRODUCERS.select(clauses, values![limit as i64]).with_list(topics);
        let mut all = self.query(sql, read).await?;
        all.sort_by_key(|producer| Reverse(producer.seen_at));
        all.truncate(limit);
        Ok(all)
    }
}
