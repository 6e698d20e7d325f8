//! The stored state of each alert's condition. The caller defines the state's type.

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Error, GroupId, Result, Session, TopicOrGroupId,
    encoding::{from_json, rewrite_json},
    sql::{Row, Sql, Table, Value, values},
};

const CONDITIONS: Table = Table {
    name: "rowmq_conditions",
    key: "owner_id, group_id, kind",
    rest: "revision, incident, state",
};
const BY_KEY: &str = "owner_id = ? AND group_id = ? AND kind = ?";
const FORMAT: &str = "alert";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConditionKey {
    /// The topic or the group that declares the alert.
    pub owner: TopicOrGroupId,
    /// `None` if the alert is about a topic as a whole.
    pub group: Option<GroupId>,
    pub kind: i64,
}

impl ConditionKey {
    fn values(self) -> Vec<Value> {
        values![self.owner, self.group, self.kind]
    }
}

#[derive(Clone, Debug)]
pub struct ConditionRow<State> {
    pub key: ConditionKey,
    /// Changes with every write, and is never 0.
    pub revision: i64,
    /// The id of the open incident, or 0 if there is none.
    pub incident: i64,
    pub state: State,
}

impl<State: DeserializeOwned> ConditionRow<State> {
    fn read(row: &mut Row) -> Result<Self> {
        let key = ConditionKey { owner: row.int()?, group: row.int()?, kind: row.int()? };
        let (revision, incident) = (row.int()?, row.int()?);
        Ok(Self { key, revision, incident, state: from_json(FORMAT, row.slice()?)? })
    }

    /// Gives `None` for an unreadable row, so that one such row does not hide the rest of a list.
    fn read_if_readable(row: &mut Row) -> Result<Option<Self>> {
        match Self::read(row) {
            Err(Error::Damaged(_)) => Ok(None),
            read => read.map(Some),
        }
    }
}

impl Session {
    /// All readable conditions. There are no more of them than the catalog has alerts.
    pub async fn list_conditions<S: DeserializeOwned>(&mut self) -> Result<Vec<ConditionRow<S>>> {
        let rows =
            self.query(CONDITIONS.select("", vec![]), ConditionRow::read_if_readable).await?;
        Ok(rows.into_iter().flatten().collect())
    }

    /// Up to `limit` conditions whose incident is open and has an id above `after`.
    pub async fn list_open_conditions<S: DeserializeOwned>(
        &mut self,
        after: i64,
        limit: u32,
    ) -> Result<Vec<ConditionRow<S>>> {
        // Apply the limit after reading, so that unreadable rows do not end a list early.
        let sql = CONDITIONS.select("WHERE incident > ? ORDER BY incident", values![after.max(0)]);
        let rows = self.query(sql, ConditionRow::read_if_readable).await?;
        Ok(rows.into_iter().flatten().take(limit as usize).collect())
    }

    pub async fn lock_condition<S: DeserializeOwned>(
        &mut self,
        key: ConditionKey,
    ) -> Result<Option<ConditionRow<S>>> {
        let sql = CONDITIONS.select(&format!("{{by key}} WHERE {BY_KEY} {{lock}}"), key.values());
        self.query_first(sql, ConditionRow::read).await
    }

    /// Stores a row that this transaction has locked or, with `is_new`, has found missing. A
    /// missing row cannot be locked, so a new row is inserted, and fails with `Contended` if
    /// another broker was first.
    pub async fn upsert_condition<S: Serialize + DeserializeOwned>(
        &mut self,
        row: &ConditionRow<S>,
        is_new: bool,
    ) -> Result<()> {
        let sql = Sql::new(
            format!("SELECT state FROM rowmq_conditions WHERE {BY_KEY}"),
            row.key.values(),
        );
        let stored = if is_new { None } else { self.query_first(sql, Row::bytes).await? };
        let state = rewrite_json(FORMAT, stored.as_deref(), &row.state)?;
        let rest = values![row.revision, row.incident, state];
        let rows = vec![[row.key.values(), rest].concat()];
        if is_new {
            self.insert(&CONDITIONS, rows).await
        } else {
            self.upsert(&CONDITIONS, rows).await
        }
    }

    pub async fn delete_condition(&mut self, key: ConditionKey) -> Result<()> {
        self.execute(CONDITIONS.delete(BY_KEY, key.values())).await.map(drop)
    }
}
