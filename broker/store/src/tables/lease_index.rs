//! The lease index: rows that find the open leases which a cursor's row does not list.
//!
//! A row's `entry` is a byte for its kind, followed by numbers in a form that sorts as they do. An
//! [`IndexEntry`] has its value, its token and its block there. A busy key has its hash there, and
//! the ids of its leases in `leases`.

use bytes::Bytes;
use rowmq_engine::{Changes, IndexEntry, IndexKind, KeyHash, LeaseFilter, LeaseId, Millis};

use super::{by_index::KeyRange, delivery_state::LEASES};
use crate::{
    CursorId, Error, Result, Session,
    encoding::{decode, encode},
    sql::{Row, Sql, Table, values},
};

pub(super) const LEASE_INDEX: Table =
    Table { name: "rowmq_lease_index", key: "cursor_id, entry", rest: "leases" };
const ENTRIES: KeyRange = KeyRange {
    table: &LEASE_INDEX,
    prefix: "cursor_id = ?",
    column: "entry",
    postgres_type: "BYTEA",
};

const FORMAT: &str = "lease index";
/// The kind of a busy key's row. No [`IndexKind`] has this number.
const BUSY_KEY: u8 = 255;
/// More than the leases that a cursor can have open.
const ALL_LEASES: usize = 1 << 17;

fn sortable(kind: u8, numbers: &[i64]) -> Bytes {
    let mut bytes = Vec::with_capacity(1 + size_of_val(numbers));
    bytes.push(kind);
    bytes.extend(numbers.iter().flat_map(|number| (number ^ i64::MIN).to_be_bytes()));
    bytes.into()
}

fn entry_bytes(entry: &IndexEntry) -> Bytes {
    sortable(entry.kind as u8, &[entry.value, entry.lease.token, entry.lease.block])
}

fn key_bytes(key: &KeyHash) -> Bytes {
    sortable(BUSY_KEY, &[key.get()])
}

fn parse_entry(kind: IndexKind, bytes: &[u8]) -> Result<IndexEntry> {
    let Some((&[value, token, block], [])) = bytes.get(1..).map(<[u8]>::as_chunks) else {
        return Err(Error::Damaged(FORMAT));
    };
    let [value, token, block] = [value, token, block].map(|it| i64::from_be_bytes(it) ^ i64::MIN);
    Ok(IndexEntry { kind, value, lease: LeaseId { token, block } })
}

impl Session {
    /// The first `limit` entries between two positions of one kind.
    pub(super) async fn list_index_entries(
        &mut self,
        cursor: CursorId,
        [after, before]: [IndexEntry; 2],
        limit: usize,
    ) -> Result<Vec<IndexEntry>> {
        let sql = format!(
            "SELECT entry FROM {} WHERE cursor_id = ? AND entry > ? AND entry < ? \
             ORDER BY entry LIMIT {limit}",
            self.through_index(&LEASE_INDEX, None)
        );
        let sql = Sql::new(sql, values![cursor, entry_bytes(&after), entry_bytes(&before)]);
        self.query(sql, |row| parse_entry(after.kind, row.slice()?)).await
    }

    /// The ids of the leases that `filter` selects, each once.
    pub(super) async fn list_indexed_lease_ids(
        &mut self,
        cursor: CursorId,
        filter: &LeaseFilter,
    ) -> Result<Vec<LeaseId>> {
        match *filter {
            LeaseFilter::Keys(ref keys) => {
                let sql = self.select_listed(&ENTRIES, "leases", values![cursor]);
                let sql = sql.with_list(keys.iter().map(key_bytes));
                let read = |row: &mut Row| decode::<Vec<LeaseId>>(FORMAT, row.slice()?);
                let mut ids = self.query(sql, read).await?.concat();
                ids.sort_unstable();
                ids.dedup();
                Ok(ids)
            }
            LeaseFilter::Consumer(hash) => {
                let kind = IndexKind::Consumer;
                let range = [IndexEntry::before(kind, hash), IndexEntry::after(kind, hash)];
                let entries = self.list_index_entries(cursor, range, ALL_LEASES).await?;
                Ok(entries.iter().map(|entry| entry.lease).collect())
            }
            LeaseFilter::Block(block) => {
                let sql = format!(
                    "SELECT token FROM {} WHERE cursor_id = ? AND block = ? AND closed_at = ? \
                     ORDER BY token LIMIT {ALL_LEASES}",
                    self.through_index(&LEASES, None)
                );
                let sql = Sql::new(sql, values![cursor, block, Millis::NEVER]);
                self.query(sql, |row| Ok(LeaseId { token: row.int()?, block })).await
            }
        }
    }

    /// Sends no statement for the cursors whose index has not changed.
    pub(super) async fn update_lease_index(
        &mut self,
        changes: &[(CursorId, Changes)],
    ) -> Result<()> {
        let mut rows = Vec::new();
        for &(cursor, Changes { lease_index: ref it, .. }) in changes {
            if !it.removed.is_empty() || !it.freed_keys.is_empty() {
                let entries = it.removed.iter().map(entry_bytes);
                let entries = entries.chain(it.freed_keys.iter().map(key_bytes));
                let sql = self.delete_listed(&ENTRIES, values![cursor]).with_list(entries);
                self.delete(sql).await?;
            }
            rows.extend(it.added.iter().map(|it| values![cursor, entry_bytes(it), Bytes::new()]));
            for (key, leases) in &it.busy_keys {
                rows.push(values![cursor, key_bytes(key), encode(FORMAT, leases)?]);
            }
        }
        self.upsert(&LEASE_INDEX, rows).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_entries_sort_as_the_engine_sorts_them() {
        let numbers = [i64::MIN, -256, -1, 0, 1, 255, 256, i64::MAX];
        let mut entries = Vec::new();
        for kind in [IndexKind::Deadline, IndexKind::Floor, IndexKind::Consumer] {
            for (value, token) in numbers.into_iter().flat_map(|it| numbers.map(|to| (it, to))) {
                let entry = |block| IndexEntry { kind, value, lease: LeaseId { token, block } };
                entries.extend(numbers.map(entry));
            }
        }
        assert!(entries.is_sorted() && entries.is_sorted_by_key(entry_bytes));
        assert!(entries.iter().all(|it| parse_entry(it.kind, &entry_bytes(it)).unwrap() == *it));
        assert!(parse_entry(IndexKind::Floor, &[1; 24]).is_err());
    }
}
