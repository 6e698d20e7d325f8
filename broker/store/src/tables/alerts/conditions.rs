//! What is remembered of each alert's condition. The state's shape is the broker's business.

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Error, Result, Session,
    encoding::{from_json, rewrite_json},
    sql::{Row, Sql, Table, Value, values},
};

const CONDITIONS: Table = Table {
    name: "rowmq_conditions",
    key: "owner_id, group_id, kind",
    rest: "revision, incident, state",
};
const THIS: &str = "owner_id = ? AND group_id = ? AND kind = ?";
const WHAT: &str = "alert";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConditionKey {
    /// The topic or the group that declares the alert.
    pub owner: i64,
    /// 0 if it is about a topic as a whole.
    pub group: i64,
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
    /// 0 unless one is open.
    pub incident: i64,
    pub state: State,
}

impl<State: DeserializeOwned> ConditionRow<State> {
    fn read(row: &mut Row) -> Result<Self> {
        let key = ConditionKey { owner: row.int()?, group: row.int()?, kind: row.int()? };
        let (revision, incident) = (row.int()?, row.int()?);
        Ok(Self { key, revision, incident, state: from_json(WHAT, row.slice()?)? })
    }

    /// For lists, where one unreadable condition must not hide the others.
    fn read_if_readable(row: &mut Row) -> Result<Option<Self>> {
        match Self::read(row) {
            Err(Error::Damaged(_)) => Ok(None),
            read => read.map(Some),
        }
    }
}

impl Session {
    /// There are no more of them than the catalog has alerts.
    pub async fn conditions<S: DeserializeOwned>(&mut self) -> Result<Vec<ConditionRow<S>>> {
        let rows =
            self.query(CONDITIONS.select("", vec![]), ConditionRow::read_if_readable).await?;
        Ok(rows.into_iter().flatten().collect())
    }

    /// Up to `limit` of those whose incident is open and has an id above `after`.
    pub async fn open_conditions<S: DeserializeOwned>(
        &mut self,
        after: i64,
        limit: u32,
    ) -> Result<Vec<ConditionRow<S>>> {
        // The limit is applied here, so that unreadable rows do not end a list early.
        let sql = CONDITIONS.select("WHERE incident > ? ORDER BY incident", values![after.max(0)]);
        let rows = self.query(sql, ConditionRow::read_if_readable).await?;
        Ok(rows.into_iter().flatten().take(limit as usize).collect())
    }

    pub async fn lock_condition<S: DeserializeOwned>(
        &mut self,
        key: ConditionKey,
    ) -> Result<Option<ConditionRow<S>>> {
        let sql = CONDITIONS.select(&format!("{{by key}} WHERE {THIS} {{lock}}"), key.values());
        self.first(sql, ConditionRow::read).await
    }

    /// Stores a row that this transaction has locked or, if it `is_new`, has found missing.
    pub async fn save_condition<S: Serialize + DeserializeOwned>(
        &mut self,
        row: &ConditionRow<S>,
        is_new: bool,
    ) -> Result<()> {
        let sql =
            Sql::new(format!("SELECT state FROM rowmq_conditions WHERE {THIS}"), row.key.values());
        let stored = if is_new { None } else { self.first(sql, Row::bytes).await? };
        let state = rewrite_json(WHAT, stored.as_deref(), &row.state)?;
        let rest = values![row.revision, row.incident, state];
        let rows = vec![[row.key.values(), rest].concat()];
        if is_new {
            self.insert(&CONDITIONS, rows).await
        } else {
            self.upsert(&CONDITIONS, rows).await
        }
    }

    pub async fn delete_condition(&mut self, key: ConditionKey) -> Result<()> {
        self.change(CONDITIONS.delete(THIS, key.values())).await.map(drop)
    }
}
