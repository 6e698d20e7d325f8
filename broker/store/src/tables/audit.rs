//! The audit log.

use jiff::Timestamp;
use rowmq_api::AuditEntry;
use rowmq_engine::{Millis, next_serial};

use super::counters::Counter;
use crate::{
    Error, Result, Session,
    encoding::{from_json, rewrite_json},
    sql::{Row, Sql, Table, values},
};

pub(super) const AUDIT: Table = Table { name: "rowmq_audit", key: "id", rest: "name, entry" };
const WHAT: &str = "audit entry";
/// A long purge is many transactions, which should read as one deed.
const MERGE_TIME: Millis = 60_000;

/// A newer broker may have recorded an action or a kind that this one cannot read.
fn read(row: &mut Row) -> Result<(i64, Option<AuditEntry>)> {
    Ok((row.int()?, from_json(WHAT, row.slice()?).ok()))
}

impl Session {
    /// Adds `entry`, with the present time. It takes the last lock of a transaction.
    pub async fn audit(&mut self, mut entry: AuditEntry) -> Result<()> {
        let last_id = self.lock_counter(Counter::Audit).await?;
        let now = self.moment().await?.now;
        let mut id = next_serial(last_id, now);
        entry.at = Timestamp::from_millisecond(now).map_err(|_| Error::Damaged("clock"))?;
        let last = Sql::new("SELECT entry FROM rowmq_audit WHERE id = ?", values![last_id]);
        let mut replaced = None;
        if let Some(count) = entry.count
            && let Some(stored) = self.first(last, Row::bytes).await?
            && let Ok(mut last) = from_json::<AuditEntry>(WHAT, &stored)
            && now - last.at.as_millisecond() < MERGE_TIME
        {
            let earlier = last.count;
            (last.at, last.count) = (entry.at, entry.count);
            if last == entry {
                (id, entry.count) = (last_id, earlier.map(|earlier| earlier + count));
                replaced = Some(stored);
            }
        }
        self.set_counter(Counter::Audit, id).await?;
        let json = rewrite_json(WHAT, replaced.as_deref(), &entry)?;
        self.upsert(&AUDIT, vec![values![id, entry.name.as_str(), json]]).await
    }

    /// Up to `limit` readable entries with their ids, newest first.
    pub async fn audit_log(
        &mut self,
        name: Option<&str>,
        mut before: i64,
        limit: u32,
    ) -> Result<Vec<(i64, AuditEntry)>> {
        let (named, name) = name.map_or(("", vec![]), |it| ("name = ? AND", values![it]));
        let sql = format!(
            "SELECT id, entry FROM rowmq_audit WHERE {named} id < ? ORDER BY id DESC LIMIT ?"
        );
        let (limit, mut entries) = (limit as usize, Vec::new());
        loop {
            let values = [name.clone(), values![before, limit as i64]].concat();
            let rows = self.query(Sql::new(sql.clone(), values), read).await?;
            let is_last = rows.len() < limit;
            before = rows.last().map_or(before, |(id, _)| *id);
            entries.extend(rows.into_iter().filter_map(|(id, entry)| Some((id, entry?))));
            if is_last || entries.len() >= limit {
                entries.truncate(limit);
                return Ok(entries);
            }
        }
    }
}
