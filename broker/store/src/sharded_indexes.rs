//! The indexes that TiDB keeps in shards.
//!
//! TiDB stores an index in ranges of its key, and one node writes each range. An index on an id or
//! an expiry gets every new entry in its last range, so one node would take all its writes. On TiDB
//! such an index is therefore rebuilt on `(column % 17, column)`. It keeps its name, because older
//! brokers have that in their hints.
//!
//! The statements here are right with either form of an index, so a rebuild can run under traffic.

use rowmq_driver::{Connection, Pool};

use crate::{
    Result, Session,
    sql::{SHARDS, Sql, Table, values},
};

/// Lets one broker at a time change the tables on TiDB. MySQL's lock will not do, because a broker of
/// release 0.1.0 keeps that after it has migrated.
pub(crate) const TIDB_LOCK_NAME: &str = "CONCAT('rowmq.tidb.', CRC32(DATABASE()))";

pub(crate) struct ShardedIndex {
    table: &'static str,
    name: &'static str,
    column: &'static str,
}

pub(crate) const SEGMENTS_BY_ID: ShardedIndex =
    ShardedIndex { table: "rowmq_segments", name: "rowmq_segments_by_id", column: "first_id" };

const ALL: [ShardedIndex; 5] = [
    SEGMENTS_BY_ID,
    ShardedIndex {
        table: "rowmq_requests",
        name: "rowmq_requests_by_expiry",
        column: "expires_at",
    },
    ShardedIndex { table: "rowmq_delayed", name: "rowmq_delayed_by_id", column: "id" },
    ShardedIndex { table: "rowmq_dedup", name: "rowmq_dedup_by_expiry", column: "expires_at" },
    ShardedIndex { table: "rowmq_dedup", name: "rowmq_dedup_by_id", column: "id" },
];

/// An index that is ready for use, as `TABLE.NAME`, and whether it is sharded.
type StoredIndex = (String, bool);

impl ShardedIndex {
    /// The expression for a row's shard.
    pub fn shard(&self) -> String {
        format!("{} % {SHARDS}", self.column)
    }

    /// Follows a statement's first word. Unlike `FORCE INDEX`, it is no error while the index is
    /// being renamed.
    pub fn hint(&self) -> String {
        format!("/*+ USE_INDEX({}, {}) */", self.table, self.name)
    }

    /// The next statement of the rebuild, unless it is complete. Any of them may have been the last
    /// before a crash.
    fn next_change(&self, stored: &[StoredIndex]) -> Option<String> {
        let (Self { table, name, column }, new) = (self, format!("{}_new", self.name));
        let is_sharded = |name: &str| {
            let name = format!("{table}.{name}");
            stored.iter().find(|it| it.0 == name).map(|it| it.1)
        };
        let change = match (is_sharded(name), is_sharded(&new).is_some()) {
            (Some(true), false) => return None,
            (Some(true), true) => format!("DROP INDEX {new}"),
            (_, false) => format!("ADD INDEX {new} (({}), {column})", self.shard()),
            (Some(false), true) => format!("DROP INDEX {name}"),
            (None, true) => format!("RENAME INDEX {new} TO {name}"),
        };
        Some(format!("ALTER TABLE {table} {change}"))
    }
}

impl Session {
    /// Lets a statement on `table` use a sharded index, if it has one for the column that follows
    /// `WHERE`. The rest of the condition must be joined to that by `AND`.
    pub(crate) fn through_shards(&self, table: &Table, sql: Sql) -> Sql {
        let condition = |index: &ShardedIndex| format!(" WHERE {} ", index.column);
        let fits = |it: &&ShardedIndex| it.table == table.name && sql.contains(&condition(it));
        let Some(index) = ALL.iter().filter(|_| self.is_tidb()).find(fits) else { return sql };
        let (shard, column) = (index.shard(), index.column);
        let sql = if sql.contains(&format!(" WHERE {column} IN (?...)")) {
            sql.replace(&condition(index), &format!(" WHERE ({shard}, {column}) ")).with_shards()
        } else {
            let all = Vec::from_iter((0..SHARDS).map(|shard| shard.to_string())).join(", ");
            sql.replace(&condition(index), &format!(" WHERE {shard} IN ({all}) AND {column} "))
        };
        // The rows are in order only within a shard, so TiDB would sort them all.
        sql.replace(&format!(" ORDER BY {column} "), " ")
            .replace(" ", &format!(" {} ", index.hint()))
    }
}

/// Makes one change towards sharded indexes, unless another broker is changing the tables. Returns
/// whether all are sharded.
///
/// Building an index of a large table takes minutes. So this has a connection of its own, whose
/// statements have no timeout.
pub(crate) async fn rebuild_next(pool: &Pool) -> Result<bool> {
    let mut connection = pool.connect().await?.connection;
    let result = lock_and_change(&mut connection).await;
    // That also releases the lock.
    connection.close().await;
    result
}

async fn lock_and_change(connection: &mut Connection) -> Result<bool> {
    let lock = format!("SELECT GET_LOCK({TIDB_LOCK_NAME}, 2)");
    if connection.query_one(&lock, values![]).await?.int::<i64>()? != 1 {
        return Ok(false);
    }
    let list = "SELECT CONCAT(TABLE_NAME, '.', INDEX_NAME), CAST(EXPRESSION IS NOT NULL AS SIGNED) \
                FROM information_schema.STATISTICS \
                WHERE TABLE_SCHEMA = DATABASE() AND SEQ_IN_INDEX = 1";
    let mut stored = Vec::new();
    for mut row in connection.query(list, values![]).await? {
        stored.push((row.text()?, row.int::<i64>()? == 1));
    }
    let Some(change) = ALL.iter().find_map(|index| index.next_change(&stored)) else {
        return Ok(true);
    };
    tracing::info!(statement = change, "sharding an index");
    connection.run_script(&change).await?;
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rebuild_goes_on_from_any_state_and_never_lacks_an_index() {
        let (old, new) = ("rowmq_segments_by_id", "rowmq_segments_by_id_new");
        let next = |stored: &[(&str, bool)]| {
            let stored = Vec::from_iter(
                stored.iter().map(|(name, it)| (format!("rowmq_segments.{name}"), *it)),
            );
            let change = SEGMENTS_BY_ID.next_change(&stored)?;
            Some(change.replace("ALTER TABLE rowmq_segments ", ""))
        };
        let add = format!("ADD INDEX {new} ((first_id % 17), first_id)");
        assert_eq!(next(&[(old, false)]), Some(add));
        assert_eq!(next(&[(old, false), (new, true)]), Some(format!("DROP INDEX {old}")));
        assert_eq!(next(&[(new, true)]), Some(format!("RENAME INDEX {new} TO {old}")));
        assert_eq!(next(&[(old, true), (new, true)]), Some(format!("DROP INDEX {new}")));
        assert_eq!(next(&[(old, true)]), None);
    }
}
