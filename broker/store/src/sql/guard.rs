//! Guards: queries that check in the database what a transaction has assumed from a cache.

use super::{Dialect, Session, Sql, Table, Value, statement::placeholders, values};

impl Session {
    /// Guards that exactly `count` rows match. `clauses` follow `FROM`.
    pub(crate) fn expect_count(&mut self, count: usize, clauses: &str, values: Vec<Value>) {
        let guard = self.dialect().guard("COUNT(*) = ?");
        let text = match self.dialect() {
            // PostgreSQL cannot lock rows and count them on one level of a query.
            Dialect::Postgres => format!("SELECT {guard} FROM (SELECT 1 FROM {clauses}) matched"),
            _ => format!("SELECT {guard} FROM {clauses}"),
        };
        let sql = Sql::new(text, [values![count as i64], values].concat());
        let _ = self.queue_guard(sql, |_| Ok(()));
    }

    /// Guards that `table` has `rows`, and locks them if `lock` is set. Each row lists its id and
    /// then the values of `columns`. The ids must ascend.
    pub(crate) fn expect_rows(
        &mut self,
        table: &Table,
        columns: &str,
        mut rows: Vec<Vec<Value>>,
        lock: bool,
    ) {
        let (count, Some(last)) = (rows.len(), rows.last().cloned()) else { return };
        let row = format!("({})", placeholders(last.len()));
        // Each number of rows is another prepared statement, and padding keeps them few.
        rows.resize(count.next_power_of_two(), last);
        let Table { name, key, .. } = table;
        let clauses = format!(
            "{name} {{by key}} WHERE {key} IN ({}) AND ({key}, {columns}) IN ({}) {}",
            placeholders(rows.len()),
            vec![row; rows.len()].join(", "),
            match (lock, self.dialect()) {
                (false, _) => String::new(),
                (true, Dialect::Postgres) => format!("ORDER BY {key} {{lock}}"),
                // InnoDB locks rows as it reads the index, which is in the order of the key.
                (true, _) => "{lock}".to_owned(),
            }
        );
        let ids = rows.iter().filter_map(|row| row.first().cloned()).collect();
        self.expect_count(count, &clauses, [ids, rows.concat()].concat());
    }
}
