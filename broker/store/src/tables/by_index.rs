//! Statements that use one given index, whatever the planner's statistics say.
//!
//! A cursor can go from no lanes to a million in seconds. Until the table is analysed again, a
//! planner takes the cursor for empty. Then reading all of the cursor's rows, through any index
//! that begins with `cursor_id`, seems no dearer than looking up a few.

use crate::{
    Session,
    sql::{Dialect, Sql, Table, Value},
};

/// A table's rows that agree in all columns of the primary key but the last.
pub(super) struct KeyRange {
    pub table: &'static Table,
    /// The condition on the other columns of the key.
    pub prefix: &'static str,
    /// The key's last column.
    pub column: &'static str,
    /// That column's type in PostgreSQL.
    pub postgres_type: &'static str,
}

impl Session {
    /// What follows `FROM` in a query that must use `index`, or the primary key for `None`. The
    /// query must have a `LIMIT`, and an `ORDER BY` that only this index can serve.
    pub(super) fn through_index(&self, table: &Table, index: Option<&str>) -> String {
        let name = table.name;
        match (self.dialect(), index) {
            (Dialect::Sqlite, None) => format!("{name} INDEXED BY sqlite_autoindex_{name}_1"),
            (Dialect::Sqlite, Some(index)) => format!("{name} INDEXED BY {index}"),
            (Dialect::MySql, _) => format!("{name} FORCE INDEX ({})", index.unwrap_or("PRIMARY")),
            // PostgreSQL has no hints. The series has one row, but the planner cannot see its end
            // and expects 1,000. So a plan that has to sort always seems the dearer one.
            (Dialect::Postgres, _) => format!("{name}, generate_series(1, (SELECT 1)) AS once"),
        }
    }

    /// A query for the rows of `range` whose last key column is in the statement's list. `values`
    /// are those of the range's prefix.
    pub(super) fn select_listed(&self, range: &KeyRange, columns: &str, values: Vec<Value>) -> Sql {
        Sql::new(self.listed_rows(range, columns), values)
    }

    /// Like [`Self::select_listed`], but deletes the rows.
    pub(super) fn delete_listed(&self, range: &KeyRange, values: Vec<Value>) -> Sql {
        let KeyRange { table, prefix, column, .. } = range;
        let condition = match self.dialect() {
            Dialect::Postgres => format!("ctid = ANY (ARRAY({}))", self.listed_rows(range, "ctid")),
            _ => format!("{prefix} AND {column} IN (?...)"),
        };
        table.delete_by_key(self.dialect(), &condition, values)
    }

    fn listed_rows(&self, range: &KeyRange, columns: &str) -> String {
        let KeyRange { table, prefix, column, postgres_type } = range;
        let from = self.through_index(table, None);
        if self.dialect() != Dialect::Postgres {
            return format!("SELECT {columns} FROM {from} WHERE {prefix} AND {column} IN (?...)");
        }
        // With `IN`, PostgreSQL may read the whole range and filter it. With `=` instead of
        // `BETWEEN`, it would drop the `ORDER BY`.
        format!(
            "SELECT found.* FROM \
             (SELECT DISTINCT unnest(CAST(ARRAY[?...] AS {postgres_type}[])) AS wanted) list, \
             LATERAL (SELECT {columns} FROM {from} \
                      WHERE {prefix} AND {column} BETWEEN wanted AND wanted \
                      ORDER BY {column} LIMIT 1) found"
        )
    }
}
