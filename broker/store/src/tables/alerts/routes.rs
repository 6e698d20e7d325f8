//! The pace of each route of notices, which all brokers share.

use rowmq_engine::Millis;

use super::NoticeRow;
use crate::{
    Result, Session,
    encoding::from_json,
    sql::{Row, Sql, Table, values},
};

/// A route's row is named with an `@` before the route, which no other counter's name has.
const HOLDS: Table = Table { name: "rowmq_counters", key: "name", rest: "value" };

impl NoticeRow {
    /// Ends the stored route of a notice that release 0.1.0 cannot read. That release takes such a
    /// route for a channel that it lacks, and leaves the notice alone. No name has this character.
    pub const NEWER: &str = "+";
}

impl Session {
    /// Locks a route, and gives the time before which nothing may be sent on it.
    pub async fn lock_route(&mut self, route: &str) -> Result<Millis> {
        let name = format!("@{route}");
        let sql = "SELECT value FROM rowmq_counters {by key} WHERE name = ? {lock}";
        if let Some(time) = self.first(Sql::new(sql, values![name.as_str()]), Row::int).await? {
            return Ok(time);
        }
        self.insert(&HOLDS, vec![values![name.as_str(), 0]]).await?;
        Ok(0)
    }

    pub async fn hold_route(&mut self, route: &str, until: Millis) -> Result<()> {
        self.upsert(&HOLDS, vec![values![format!("@{route}").as_str(), until]]).await
    }

    /// The route's next notice, and others that are due for the same recipient.
    pub async fn due_notices(&mut self, route: &str, now: Millis) -> Result<Vec<NoticeRow>> {
        let first = match self.next_notice(&format!("{route}{}", NoticeRow::NEWER), now).await? {
            None => self.next_notice(route, now).await?,
            newer => newer,
        };
        let Some(first) = first else { return Ok(Vec::new()) };
        let sql = "SELECT incident, due_at, attempts, notice FROM rowmq_notices n \
                   WHERE recipient = ? AND due_at <= ? AND NOT EXISTS (SELECT 1 FROM rowmq_notices e \
                   WHERE e.incident = n.incident AND e.recipient = n.recipient AND e.stage < n.stage) \
                   ORDER BY due_at LIMIT 64";
        let read = |row: &mut Row| {
            let (incident, due_at, attempts) = (row.int()?, row.int()?, row.int()?);
            let notice = from_json("notice", row.slice()?).ok();
            Ok(notice.map(|notice| NoticeRow {
                incident,
                due_at,
                attempts,
                notice,
                ..first.clone()
            }))
        };
        let rows = self.query(Sql::new(sql, values![first.recipient.as_str(), now]), read).await?;
        Ok(rows.into_iter().flatten().collect())
    }
}
