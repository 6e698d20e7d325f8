//! What a group shares across all its cursors. It is locked after them.

use rowmq_engine::{Bucket, Shares};
use serde::{Deserialize, Serialize};

use crate::{
    Result, Session,
    encoding::{pack, unpack},
    sql::{Sql, Table, values},
};

pub(super) const GROUP_STATES: Table =
    Table { name: "rowmq_group_states", key: "group_id", rest: "state" };
const WHAT: &str = "group state";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupState {
    /// By cursor id.
    pub shares: Shares,
    pub bucket: Bucket,
}

impl Session {
    /// Creates the row on first use.
    pub async fn lock_group_state(&mut self, group: i64) -> Result<GroupState> {
        let sql = "SELECT state FROM rowmq_group_states {by key} WHERE group_id = ? {lock}";
        let stored =
            self.first(Sql::new(sql, values![group]), |row| unpack(WHAT, row.slice()?)).await?;
        if stored.is_none() {
            self.insert(&GROUP_STATES, vec![values![group, pack(WHAT, &GroupState::default())?]])
                .await?;
        }
        Ok(stored.unwrap_or_default())
    }

    pub async fn save_group_state(&mut self, group: i64, state: &GroupState) -> Result<()> {
        self.upsert(&GROUP_STATES, vec![values![group, pack(WHAT, state)?]]).await
    }
}
