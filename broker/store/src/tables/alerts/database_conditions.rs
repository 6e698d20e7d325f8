//! The stored state of the alerts about the whole database. They have a table of their own, because
//! release 0.1.0 fails on a condition whose kind it does not know.

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    ConditionKey, ConditionRow, Result, Session, TopicOrGroupId,
    encoding::{from_json, to_json},
    sql::{Row, Sql, Table, values},
};

const CONDITIONS: Table =
    Table { name: "rowmq_database_conditions", key: "kind", rest: "revision, incident, state" };
const FORMAT: &str = "alert";

impl ConditionKey {
    /// The key of an alert about the whole database.
    pub fn of_database(kind: i64) -> Self {
        Self { owner: TopicOrGroupId::ALL, group: None, kind }
    }

    pub fn is_of_database(self) -> bool {
        self.owner == TopicOrGroupId::ALL
    }
}

impl Session {
    /// There is at most one condition of each kind. Conditions that only a newer broker can read
    /// are left out.
    pub async fn list_database_conditions<S: DeserializeOwned>(
        &mut self,
    ) -> Result<Vec<ConditionRow<S>>> {
        let read = |row: &mut Row| {
            let key = ConditionKey::of_database(row.int()?);
            let (revision, incident) = (row.int()?, row.int()?);
            let state = from_json(FORMAT, row.slice()?).ok();
            Ok(state.map(|state| ConditionRow { key, revision, incident, state }))
        };
        Ok(self.query(CONDITIONS.select("", vec![]), read).await?.into_iter().flatten().collect())
    }

    /// Stores `row` only if its revision is one above the stored revision, and returns whether it
    /// did.
    pub async fn compare_and_set_database_condition<S: Serialize>(
        &mut self,
        row: &ConditionRow<S>,
    ) -> Result<bool> {
        let sql = "SELECT revision FROM rowmq_database_conditions {by key} WHERE kind = ? {lock}";
        let stored: Option<i64> =
            self.query_first(Sql::new(sql, values![row.key.kind]), Row::int).await?;
        if stored.unwrap_or(0) + 1 != row.revision {
            return Ok(false);
        }
        let state = to_json(FORMAT, &row.state)?;
        let rows = vec![values![row.key.kind, row.revision, row.incident, state]];
        match stored {
            Some(_) => self.upsert(&CONDITIONS, rows).await?,
            None => self.insert(&CONDITIONS, rows).await?,
        }
        Ok(true)
    }
}
