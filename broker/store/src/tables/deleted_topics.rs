//! Deleted topics whose prepared messages and dedup records have yet to be deleted.

use rowmq_engine::Millis;

use crate::{
    Result, Session, Topic, TopicId,
    sql::{Row, Table, values},
};

const DELETED_TOPICS: Table =
    Table { name: "rowmq_deleted_topics", key: "topic_id", rest: "deleted_at" };

impl Session {
    /// Queues a deleted topic, so that a background job deletes its prepared messages and dedup
    /// records. Repeating this does no harm.
    pub async fn insert_deleted_topic(&mut self, topic: &Topic, now: Millis) -> Result<()> {
        self.upsert(&DELETED_TOPICS, vec![values![topic.id, now]]).await
    }

    /// A deleted topic that has yet to be cleaned up.
    pub async fn get_first_deleted_topic(&mut self) -> Result<Option<TopicId>> {
        self.query_first(DELETED_TOPICS.select("ORDER BY topic_id LIMIT 1", vec![]), Row::int).await
    }

    pub async fn delete_deleted_topic(&mut self, id: TopicId) -> Result<()> {
        self.delete_ids(&DELETED_TOPICS, vec![id]).await
    }
}
