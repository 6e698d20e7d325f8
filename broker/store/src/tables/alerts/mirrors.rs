//! The cluster's identity, and the faults of its mirrors.

use rowmq_api::Name;
use rowmq_engine::Millis;

use crate::{
    Result, Session, TopicId,
    sql::{Row, Sql, Table, values},
};

const CLUSTER: Table = Table { name: "rowmq_cluster", key: "slot", rest: "id" };
const FAULTS: Table =
    Table { name: "rowmq_mirror_faults", key: "topic_id, follower", rest: "expires_at, fault" };

impl Session {
    pub async fn get_cluster_id(&mut self) -> Result<Option<Name>> {
        self.query_first(Sql::new("SELECT id FROM rowmq_cluster", vec![]), Row::name).await
    }

    /// Fails with `Contended` if another broker has just given the cluster an id.
    pub async fn insert_cluster_id(&mut self, id: &Name) -> Result<()> {
        self.insert(&CLUSTER, vec![values![0, id]]).await
    }

    pub async fn get_mirror_fault(
        &mut self,
        topic: TopicId,
        now: Millis,
    ) -> Result<Option<String>> {
        let sql = "SELECT fault FROM rowmq_mirror_faults WHERE topic_id = ? AND expires_at > ? \
                   ORDER BY expires_at DESC LIMIT 1";
        self.query_first(Sql::new(sql, values![topic, now]), Row::text).await
    }

    pub async fn upsert_mirror_fault(
        &mut self,
        topic: TopicId,
        follower: &Name,
        fault: &str,
        expires_at: Millis,
    ) -> Result<()> {
        self.upsert(&FAULTS, vec![values![topic, follower, expires_at, fault]]).await
    }

    /// Deletes a follower's fault, and the expired faults that crashed brokers have left.
    pub async fn delete_mirror_fault(
        &mut self,
        topic: TopicId,
        follower: &Name,
        now: Millis,
    ) -> Result<()> {
        let condition = "(topic_id = ? AND follower = ?) OR expires_at <= ?";
        self.execute(FAULTS.delete(condition, values![topic, follower, now])).await.map(drop)
    }
}
