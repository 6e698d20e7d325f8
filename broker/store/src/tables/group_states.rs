//! The state that all cursors of a group share. It is locked after the cursors.

use rowmq_engine::{PartitionAssignment, TokenBucket};
use serde::{Deserialize, Serialize};

use crate::{
    GroupId, Pending, Result, Session,
    encoding::{decode, encode},
    sql::{Sql, Table, values},
};

pub(super) const GROUP_STATES: Table =
    Table { name: "rowmq_group_states", key: "group_id", rest: "state" };
const FORMAT: &str = "group state";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupState {
    /// Which consumer each cursor is assigned to, by cursor id.
    pub assignment: PartitionAssignment,
    /// The token bucket of the group's rate limit.
    pub bucket: TokenBucket,
}

impl Session {
    /// Queues the lock of a group's state, so that other reads can share its round trip.
    pub fn queue_lock_group_state(&mut self, group: GroupId) -> Pending<GroupState> {
        let sql = "SELECT state FROM rowmq_group_states {by key} WHERE group_id = ? {lock}";
        self.queue(Sql::new(sql, values![group]), |row| decode(FORMAT, row.slice()?))
    }

    /// The locked state. A missing row cannot be locked, so the row is inserted on first use.
    pub async fn fetch_group_state(
        &mut self,
        group: GroupId,
        pending: Pending<GroupState>,
    ) -> Result<GroupState> {
        let stored = self.fetch(pending).await?.pop();
        if stored.is_none() {
            self.insert(
                &GROUP_STATES,
                vec![values![group, encode(FORMAT, &GroupState::default())?]],
            )
            .await?;
        }
        Ok(stored.unwrap_or_default())
    }

    pub async fn upsert_group_state(&mut self, group: GroupId, state: &GroupState) -> Result<()> {
        self.upsert(&GROUP_STATES, vec![values![group, encode(FORMAT, state)?]]).await
    }
}
