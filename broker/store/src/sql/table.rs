//! Writing and deleting many rows in few statements.

use rowmq_api::MessageId;

use super::{Dialect, Session, Sql, Value, placeholders};
use crate::Result;

/// A statement writes any number of rows up to `FEW_ROWS`, or else one of the numbers in
/// `MANY_ROWS`. Each number of rows is another prepared statement, and this keeps them few.
const FEW_ROWS: usize = 16;
const MANY_ROWS: [usize; 6] = [256, 128, 64, 48, 32, FEW_ROWS];

/// A table's name and columns. A row lists the values of `key` and then those of `rest`.
pub(crate) struct Table {
    pub name: &'static str,
    pub key: &'static str,
    pub rest: &'static str,
}

impl Table {
    /// A query for whole rows. `clauses` follow the table's name.
    pub fn select(&self, clauses: &str, values: Vec<Value>) -> Sql {
        Sql::new(format!("SELECT {}, {} FROM {} {clauses}", self.key, self.rest, self.name), values)
    }

    pub fn delete(&self, condition: &str, values: Vec<Value>) -> Sql {
        Sql::new(format!("DELETE FROM {} WHERE {condition}", self.name), values)
    }

    /// A delete that names its rows by their key, and waits for the lock of no other row.
    pub fn delete_by_key(&self, dialect: Dialect, condition: &str, values: Vec<Value>) -> Sql {
        if dialect != Dialect::MySql {
            return self.delete(condition, values);
        }
        // MySQL accepts an index hint only in the multi-table form of `DELETE`. It would still scan
        // if the statement needed only key columns, so the condition names another column too.
        let (name, other) = (self.name, self.rest.split(", ").next().unwrap_or(self.key));
        let condition = format!("({condition}) AND {other} <=> {other}");
        Sql::new(format!("DELETE {name} FROM {name} {{by key}} WHERE {condition}"), values)
    }
}

impl Session {
    /// Inserts rows. Fails with `Contended` if one of them exists.
    pub(crate) async fn insert(&mut self, table: &Table, rows: Vec<Vec<Value>>) -> Result<()> {
        self.write_rows(table, rows, "").await
    }

    pub(crate) async fn upsert(&mut self, table: &Table, rows: Vec<Vec<Value>>) -> Result<()> {
        self.upsert_columns(table, table.rest, rows).await
    }

    /// Like [`Self::upsert`], but overwrites only `columns` of a row that exists.
    pub(crate) async fn upsert_columns(
        &mut self,
        table: &Table,
        columns: &str,
        rows: Vec<Vec<Value>>,
    ) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        self.write_rows(table, rows, &self.dialect().on_duplicate(table.key, columns)).await
    }

    async fn write_rows(
        &mut self,
        table: &Table,
        rows: Vec<Vec<Value>>,
        suffix: &str,
    ) -> Result<()> {
        let Table { name, key, rest } = table;
        let mut rows = rows.into_iter();
        while let Some(first) = rows.as_slice().first() {
            let row = format!("({})", placeholders(first.len()));
            let count = rows_that_fit(rows.as_slice(), self.statement_bytes());
            let all = vec![row; count].join(", ");
            let source = match self.write_condition() {
                Some(condition) => format!("SELECT * FROM (VALUES {all}) new WHERE {condition}"),
                None => format!("VALUES {all}"),
            };
            let template = format!("INSERT INTO {name} ({key}, {rest}) {source} {suffix}");
            let values = rows.by_ref().take(count).flatten().collect();
            self.write(Sql::new(template, values), count).await?;
        }
        Ok(())
    }

    /// Runs or queues a [`Table::delete`] that names its rows: one, or one for each value of its
    /// list.
    pub(crate) async fn delete(&mut self, sql: Sql) -> Result<()> {
        match (sql.list_len().unwrap_or(1), self.write_condition()) {
            (0, _) => Ok(()),
            (rows, Some(condition)) => self.write(sql.with_condition(condition), rows).await,
            (rows, None) => self.write(sql, rows).await,
        }
    }

    /// Deletes rows from a table whose key is one integer.
    pub(crate) async fn delete_ids(
        &mut self,
        table: &Table,
        ids: Vec<impl Into<Value>>,
    ) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let sql = table.delete_by_key(self.dialect(), &format!("{} IN (?...)", table.key), vec![]);
        self.delete(sql.with_list(ids)).await
    }

    /// Deletes rows from a table that has an index named `TABLE_by_id` on its column `id`.
    pub(crate) async fn delete_by_message_id(
        &mut self,
        table: &Table,
        ids: Vec<MessageId>,
    ) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        let name = table.name;
        let sql = match self.dialect() {
            // MySQL would scan a small table, and wait for the locks of rows that were not asked for.
            Dialect::MySql if !self.is_tidb() => Sql::new(
                format!("DELETE {name} FROM {name} FORCE INDEX ({name}_by_id) WHERE id IN (?...)"),
                vec![],
            ),
            _ => self.through_shards(table, table.delete("id IN (?...)", vec![])),
        };
        self.delete(sql.with_list(ids)).await
    }

    /// Deletes up to `limit` rows, and returns whether more may be left.
    pub(crate) async fn delete_some(
        &mut self,
        table: &Table,
        condition: &str,
        values: Vec<Value>,
        limit: u64,
    ) -> Result<bool> {
        let Table { name, key, .. } = table;
        let some = format!("SELECT {key} FROM {name} WHERE {condition} LIMIT {limit}");
        let sql = match self.dialect() {
            Dialect::MySql => table.delete(&format!("{condition} LIMIT {limit}"), values),
            Dialect::Sqlite => table.delete(&format!("({key}) IN ({some})"), values),
            // A row that is updated meanwhile gets a new `ctid`, and is not deleted.
            Dialect::Postgres => {
                let some = format!("SELECT ctid FROM {name} WHERE {condition} LIMIT {limit}");
                table.delete(&format!("ctid = ANY (ARRAY({some}))"), values)
            }
        };
        Ok(self.execute(self.through_shards(table, sql)).await? == limit)
    }
}

/// How many of `rows` the next statement writes. This is at least one, so that a row which is too
/// large gives an error instead of an endless loop.
fn rows_that_fit(rows: &[Vec<Value>], mut free_bytes: usize) -> usize {
    let fitting = rows.iter().take(MANY_ROWS[0]).take_while(|row| {
        let left = free_bytes.checked_sub(row.iter().map(Value::wire_bytes).sum());
        free_bytes = left.unwrap_or_default();
        left.is_some()
    });
    let count = fitting.count();
    MANY_ROWS.into_iter().find(|many| *many <= count).unwrap_or(count.max(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_are_sized_by_rows_and_by_bytes() {
        let fit = |rows, free_bytes| rows_that_fit(&vec![vec![Value::Int(0)]; rows], free_bytes);
        assert_eq!([15, 31, 63, 600].map(|rows| fit(rows, 9999)), [15, 16, 48, 256]);
        assert_eq!([fit(11, 50), fit(11, 0)], [3, 1]);
    }
}
