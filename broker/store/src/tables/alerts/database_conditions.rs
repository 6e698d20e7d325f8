//! What is remembered of the alerts about the whole database. They have a table of their own,
//! because release 0.1.0 fails on a condition whose kind it does not know.

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    ConditionKey, ConditionRow, Result, Session,
    encoding::{from_json, to_json},
    sql::{Row, Sql, Table, values},
};

const CONDITIONS: Table =
    Table { name: "rowmq_database_conditions", key: "kind", rest: "revision, incident, state" };
const WHAT: &str = "alert";

impl ConditionKey {
    /// No topic and no group has the id 0.
    pub fn of_database(kind: i64) -> Self {
        Self { owner: 0, group: 0, kind }
    }

    pub fn is_of_database(self) -> bool {
        self.owner == 0
    }
}

impl Session {
    /// There is at most one of each kind. Those that only a newer broker can read are left out.
    pub async fn database_conditions<S: DeserializeOwned>(
        &mut self,
    ) -> Result<Vec<ConditionRow<S>>> {
        let read = |row: &mut Row| {
            let key = ConditionKey::of_database(row.int()?);
            let (revision, incident) = (row.int()?, row.int()?);
            let state = from_json(WHAT, row.slice()?).ok();
            Ok(state.map(|state| ConditionRow { key, revision, incident, state }))
        };
        Ok(self.query(CONDITIONS.select("", vec![]), read).await?.into_iter().flatten().collect())
    }

    /// Stores the row if it follows the stored revision, and says whether it did.
    pub async fn advance_database_condition<S: Serialize>(
        &mut self,
        row: &ConditionRow<S>,
    ) -> Result<bool> {
        let sql = "SELECT revision FROM rowmq_database_conditions {by key} WHERE kind = ? {lock}";
        let stored = self.first(Sql::new(sql, values![row.key.kind]), Row::int).await?;
        if stored.unwrap_or(0) + 1 != row.revision {
            return Ok(false);
        }
        let state = to_json(WHAT, &row.state)?;
        let rows = vec![values![row.key.kind, row.revision, row.incident, state]];
        match stored {
            Some(_) => self.upsert(&CONDITIONS, rows).await?,
            None => self.insert(&CONDITIONS, rows).await?,
        }
        Ok(true)
    }
}
