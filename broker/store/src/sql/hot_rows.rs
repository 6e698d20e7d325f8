//! Reads, guards and rewrites the rows that every batch changes: partitions and cursors.
//!
//! While an old transaction is open, PostgreSQL keeps every version of such a row, and a look-up by
//! key visits them all. New versions then go to new pages, so the last entry in the index leads to
//! the newest. These statements therefore read the index backwards, and stop at the first version
//! that they can see.

use super::{Dialect, Session, Sql, Table, Value, placeholders};
use crate::Result;

/// Up to this many rows are rewritten at their places. With more, an upsert is cheaper.
const MAX_UPDATED_IN_PLACE: usize = 16;

impl Table {
    /// Selects the rows of [`Sql::with_ids`] under the name `alias`, and locks them in the order of
    /// their ids if `lock` is set. `joined` is empty, or comes from [`Self::join_by_id`].
    pub fn by_ids(&self, dialect: Dialect, alias: &str, lock: bool, joined: &str) -> ByIds {
        let Self { name, key, .. } = self;
        let lock = if lock { "{lock}" } else { "" };
        match dialect {
            Dialect::Postgres => ByIds {
                tables: format!(
                    "unnest(ARRAY[?...]) wanted CROSS JOIN LATERAL ({} {lock}) {alias} {joined} WHERE TRUE",
                    self.newest_version("*", "wanted")
                ),
                suffix: String::new(),
            },
            // InnoDB locks rows as it reads the index, which is in the order of the key.
            _ => ByIds {
                tables: format!("{name} {alias} {{by key}} {joined} WHERE {alias}.{key} IN (?...)"),
                suffix: lock.to_owned(),
            },
        }
    }

    /// Joins the row whose id is the expression `id`. It is looked up by its key, whatever the
    /// planner's statistics say.
    pub fn join_by_id(&self, dialect: Dialect, alias: &str, id: &str) -> String {
        let Self { name, key, .. } = self;
        match dialect {
            Dialect::Sqlite => format!("CROSS JOIN {name} {alias} ON {alias}.{key} = {id}"),
            Dialect::Postgres => {
                format!("CROSS JOIN LATERAL ({}) {alias}", self.newest_version("*", id))
            }
            Dialect::MySql => {
                format!("STRAIGHT_JOIN {name} {alias} {{by key}} ON {alias}.{key} = {id}")
            }
        }
    }

    /// With `=` instead of `BETWEEN`, PostgreSQL would ignore the order.
    fn newest_version(&self, columns: &str, id: &str) -> String {
        let Self { name, key, .. } = self;
        format!(
            "SELECT {columns} FROM {name} WHERE {key} BETWEEN {id} AND {id} ORDER BY {key} DESC LIMIT 1"
        )
    }

    /// A query that locks and reads the rows among `ids` that exist. The ids must ascend.
    pub fn lock_by_ids(
        &self,
        dialect: Dialect,
        ids: impl IntoIterator<Item = impl Into<Value>>,
    ) -> Sql {
        let ByIds { tables, suffix } = self.by_ids(dialect, "r", true, "");
        let Self { key, rest, .. } = self;
        let order =
            if dialect == Dialect::Postgres { String::new() } else { format!("ORDER BY {key}") };
        Sql::new(format!("SELECT {key}, {rest} FROM {tables} {order} {suffix}"), vec![])
            .with_ids(ids)
    }
}

/// The parts of a query for rows by their ids.
pub(crate) struct ByIds {
    /// What follows `FROM`. Further conditions may be added with `AND`.
    pub tables: String,
    /// What ends the query.
    pub suffix: String,
}

impl Session {
    /// Guards that `table` has `rows`, and locks them if `lock` is set. Each row lists its id and
    /// then the values of `columns`. The ids must fit into one statement, and ascend for a lock.
    pub(crate) fn expect_rows(
        &mut self,
        table: &Table,
        columns: &str,
        mut rows: Vec<Vec<Value>>,
        lock: bool,
    ) {
        let (count, Some(last)) = (rows.len(), rows.last().cloned()) else { return };
        let ids = Vec::from_iter(rows.iter().filter_map(|row| row.first().cloned()));
        let row = format!("({})", placeholders(last.len()));
        // Each number of rows is another prepared statement, and padding keeps them few.
        rows.resize(count.next_power_of_two(), last);
        let ByIds { tables, suffix } = table.by_ids(self.dialect(), "r", lock, "");
        let (key, all) = (table.key, vec![row; rows.len()].join(", "));
        let clauses = format!("{tables} AND ({key}, {columns}) IN ({all}) {suffix}");
        let sql = self.count_guard(count, &clauses, rows.concat());
        self.expect(sql.with_ids(ids));
    }

    /// Overwrites `columns` of rows that this transaction has locked. Each row lists all columns of
    /// the table.
    pub(crate) async fn update_locked(
        &mut self,
        table: &Table,
        columns: &str,
        rows: Vec<Vec<Value>>,
    ) -> Result<()> {
        if self.dialect() != Dialect::Postgres || !(1..=MAX_UPDATED_IN_PLACE).contains(&rows.len())
        {
            return self.upsert_columns(table, columns, rows).await;
        }
        let Table { name, key, rest } = table;
        let ids = Vec::from_iter(rows.iter().filter_map(|row| row.first().cloned()));
        let all = Vec::from_iter(rows.iter().map(|row| format!("({})", placeholders(row.len()))));
        let text = format!(
            "UPDATE {name} old SET ({columns}) = \
                 (SELECT {columns} FROM (VALUES {}) new ({key}, {rest}) WHERE new.{key} = old.{key}) \
             WHERE ctid = ANY (ARRAY(SELECT ({}) FROM unnest(ARRAY[?...]) wanted)) AND {}",
            all.join(", "),
            table.newest_version("ctid", "wanted"),
            self.write_condition().unwrap_or("TRUE")
        );
        self.write(Sql::new(text, rows.concat()).with_ids(ids), rows.len()).await
    }
}
