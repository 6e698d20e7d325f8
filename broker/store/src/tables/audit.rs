//! The audit log.

use jiff::Timestamp;
use rowmq_api::{AuditEntry, Span};
use rowmq_engine::{Millis, next_serial};

use super::counters::Counter;
use crate::{
    Error, Result, Session,
    encoding::{from_json, rewrite_json},
    sql::{Row, Sql, Table, values},
};

pub(super) const AUDIT: Table = Table { name: "rowmq_audit", key: "id", rest: "name, entry" };
const FORMAT: &str = "audit entry";
/// Equal entries with a count are merged within this time. A long purge takes many transactions,
/// and should show as one entry.
const MERGE_TIME: Span = Span::from_secs(60);

/// Reads an id and its entry. The entry is `None` if a newer broker has recorded an action or a
/// kind that this broker does not know.
fn read_entry(row: &mut Row) -> Result<(i64, Option<AuditEntry>)> {
    Ok((row.int()?, from_json(FORMAT, row.slice()?).ok()))
}

impl Session {
    /// Adds `entry` with the current time, or merges it into the last entry.
    ///
    /// This locks the audit counter, which is last in the lock order, so call it after taking all
    /// other locks.
    pub async fn insert_audit_entry(&mut self, mut entry: AuditEntry) -> Result<()> {
        let last_id = self.lock_counter(Counter::Audit).await?;
        let now = self.read_clock().await?.now;
        let mut id = next_serial(last_id, now);
        entry.at = Timestamp::from_millisecond(now.0).map_err(|_| Error::Damaged("clock"))?;
        let last = Sql::new("SELECT entry FROM rowmq_audit WHERE id = ?", values![last_id]);
        let mut replaced = None;
        if let Some(count) = entry.count
            && let Some(stored) = self.query_first(last, Row::bytes).await?
            && let Ok(mut last) = from_json::<AuditEntry>(FORMAT, &stored)
            && now.since(Millis(last.at.as_millisecond())) < MERGE_TIME
        {
            let earlier = last.count;
            (last.at, last.count) = (entry.at, entry.count);
            if last == entry {
                (id, entry.count) = (last_id, earlier.map(|earlier| earlier + count));
                replaced = Some(stored);
            }
        }
        self.upsert_counter(Counter::Audit, id).await?;
        let json = rewrite_json(FORMAT, replaced.as_deref(), &entry)?;
        self.upsert(&AUDIT, vec![values![id, entry.name.as_str(), json]]).await
    }

    /// Up to `limit` entries with their ids, newest first. An unreadable entry is `None`.
    pub async fn list_audit_entries(
        &mut self,
        name: Option<&str>,
        before: i64,
        limit: u32,
    ) -> Result<Vec<(i64, Option<AuditEntry>)>> {
        let (name_condition, name) = name.map_or(("", vec![]), |it| ("name = ? AND", values![it]));
        let sql = format!(
            "SELECT id, entry FROM rowmq_audit WHERE {name_condition} id < ? ORDER BY id DESC LIMIT ?"
        );
        let values = [name, values![before, i64::from(limit)]].concat();
        self.query(Sql::new(sql, values), read_entry).await
    }
}
