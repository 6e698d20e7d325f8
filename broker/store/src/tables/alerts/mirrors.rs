//! The cluster's identity, and the faults of its mirrors.

use rowmq_api::Name;
use rowmq_engine::Millis;

use crate::{
    Result, Session,
    sql::{Row, Sql, Table, values},
};

const CLUSTER: Table = Table { name: "rowmq_cluster", key: "slot", rest: "id" };
const FAULTS: Table =
    Table { name: "rowmq_mirror_faults", key: "topic_id, follower", rest: "expires_at, fault" };

impl Session {
    pub async fn cluster_id(&mut self) -> Result<Option<Name>> {
        self.first(Sql::new("SELECT id FROM rowmq_cluster", vec![]), Row::name).await
    }

    /// Fails as contended if another broker has just given the cluster one.
    pub async fn set_cluster_id(&mut self, id: &Name) -> Result<()> {
        self.insert(&CLUSTER, vec![values![0, id]]).await
    }

    pub async fn mirror_fault(&mut self, topic: i64, now: Millis) -> Result<Option<String>> {
        let sql = "SELECT fault FROM rowmq_mirror_faults WHERE topic_id = ? AND expires_at > ? \
                   ORDER BY expires_at DESC LIMIT 1";
        self.first(Sql::new(sql, values![topic, now]), Row::text).await
    }

    pub async fn note_mirror_fault(
        &mut self,
        topic: i64,
        follower: &Name,
        fault: &str,
        expires_at: Millis,
    ) -> Result<()> {
        self.upsert(&FAULTS, vec![values![topic, follower, expires_at, fault]]).await
    }

    /// Deletes a follower's fault, and those that dead brokers have left.
    pub async fn clear_mirror_fault(
        &mut self,
        topic: i64,
        follower: &Name,
        now: Millis,
    ) -> Result<()> {
        let condition = "(topic_id = ? AND follower = ?) OR expires_at <= ?";
        self.change(FAULTS.delete(condition, values![topic, follower, now])).await.map(drop)
    }
}
