//! The state that all cursors of a group share. It is locked after the cursors.

use rowmq_engine::{PartitionAssignment, TokenBucket};
use serde::{Deserialize, Serialize};

use crate::{
    GroupId, Pending, Result, Session,
    encoding::{decode, encode},
    sql::{Sql, Table, Value, values},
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

/// A group's state as it is stored.
pub struct EncodedGroupState(Vec<Value>);

impl EncodedGroupState {
    pub fn new(group: GroupId, state: &GroupState) -> Result<Self> {
        Ok(Self(values![group, encode(FORMAT, state)?]))
    }
}

impl Session {
    /// Locks the states, and guards that they are unchanged. They must ascend by group.
    pub fn expect_locked_group_states(&mut self, states: Vec<EncodedGroupState>) {
        self.expect_rows(&GROUP_STATES, "state", states.into_iter().map(|it| it.0).collect(), true);
    }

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
            let empty = EncodedGroupState::new(group, &GroupState::default())?;
            self.insert(&GROUP_STATES, vec![empty.0]).await?;
        }
        Ok(stored.unwrap_or_default())
    }

    pub async fn upsert_group_state(&mut self, group: GroupId, state: &GroupState) -> Result<()> {
        self.upsert(&GROUP_STATES, vec![EncodedGroupState::new(group, state)?.0]).await
    }
}
