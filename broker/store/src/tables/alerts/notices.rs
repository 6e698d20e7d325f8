//! Notices that wait to be sent. A notice is written in the transaction of the change that it
//! reports, so that a crash cannot lose it.

use rowmq_api::Notice;
use rowmq_engine::Millis;

use crate::{
    Result, Session,
    encoding::{from_json, to_json},
    sql::{Row, Sql, Table, Value, values},
};

const NOTICES: Table = Table {
    name: "rowmq_notices",
    key: "incident, recipient, stage",
    rest: "route, due_at, attempts, notice",
};
const UNCHANGED: &str = "incident = ? AND recipient = ? AND stage = ? AND due_at = ?";
const FORMAT: &str = "notice";

#[derive(Clone, Debug)]
pub struct NoticeRow {
    pub incident: i64,
    pub recipient: String,
    /// A channel's name, or `@` for mail. Notices with the same route are sent one after another.
    pub route: String,
    pub due_at: Millis,
    pub attempts: i64,
    pub notice: Notice,
}

impl NoticeRow {
    /// Ends the stored route of a notice that release 0.1.0 cannot read. That release sees a
    /// channel that it does not have, and leaves the notice alone. No channel's name has this
    /// character.
    pub const NEWER_ROUTE_SUFFIX: &str = "+";

    /// Gives `None` for an unreadable notice, which stays for a broker that can read it.
    fn read(row: &mut Row) -> Result<Option<Self>> {
        let (incident, recipient, _stage) = (row.int()?, row.text()?, row.int::<i64>()?);
        let (route, due_at, attempts) = (row.text()?, row.int()?, row.int()?);
        let notice = from_json(FORMAT, row.slice()?).ok();
        Ok(notice.map(|notice| Self { incident, recipient, route, due_at, attempts, notice }))
    }

    fn key(&self) -> Vec<Value> {
        values![self.incident, self.recipient.as_str(), self.notice.event as i64]
    }
}

impl Session {
    /// Queues notices. A reminder replaces an earlier reminder that has not been sent, so that
    /// reminders do not pile up.
    pub async fn upsert_notices(&mut self, notices: &[NoticeRow]) -> Result<()> {
        let row = |it: &NoticeRow| {
            let notice = to_json(FORMAT, &it.notice)?;
            Ok([it.key(), values![it.route.as_str(), it.due_at, it.attempts, notice]].concat())
        };
        self.upsert(&NOTICES, notices.iter().map(row).collect::<Result<_>>()?).await
    }

    /// Each route that has notices, with the time at which its first notice is due.
    pub async fn list_notice_routes(&mut self) -> Result<Vec<(String, Millis)>> {
        let sql = "SELECT route, MIN(due_at) FROM rowmq_notices GROUP BY route";
        self.query(Sql::new(sql, vec![]), |row| Ok((row.text()?, row.int()?))).await
    }

    /// The route's next due notice, and the other notices that are due for the same recipient.
    pub async fn list_due_notices(&mut self, route: &str, now: Millis) -> Result<Vec<NoticeRow>> {
        for route in [&format!("{route}{}", NoticeRow::NEWER_ROUTE_SUFFIX), route] {
            if let Some(first) = self.list_due_notices_by("route", route, now).await?.first() {
                return self.list_due_notices_by("recipient", &first.recipient, now).await;
            }
        }
        Ok(Vec::new())
    }

    /// Some of the due notices with `value` in `column`, oldest first. A notice is left out while
    /// an earlier notice of its incident waits, so that a recipient gets them in order.
    async fn list_due_notices_by(
        &mut self,
        column: &'static str,
        value: &str,
        now: Millis,
    ) -> Result<Vec<NoticeRow>> {
        let clauses = format!(
            "n WHERE {column} = ? AND due_at <= ? AND NOT EXISTS (SELECT 1 FROM rowmq_notices e \
             WHERE e.incident = n.incident AND e.recipient = n.recipient AND e.stage < n.stage) \
             ORDER BY due_at LIMIT 64"
        );
        let rows =
            self.query(NOTICES.select(&clauses, values![value, now]), NoticeRow::read).await?;
        Ok(rows.into_iter().flatten().collect())
    }

    /// Moves a notice to a later time and stores its attempts. Returns false if another broker has
    /// moved the notice since it was read.
    pub async fn postpone_notice(&mut self, notice: &NoticeRow, until: Millis) -> Result<bool> {
        let sql = format!("UPDATE rowmq_notices SET due_at = ?, attempts = ? WHERE {UNCHANGED}");
        let values = [values![until, notice.attempts], notice.key(), values![notice.due_at]];
        Ok(self.execute(Sql::new(sql, values.concat())).await? > 0)
    }

    pub async fn delete_notice(&mut self, notice: &NoticeRow) -> Result<()> {
        let values = [notice.key(), values![notice.due_at]].concat();
        self.execute(NOTICES.delete(UNCHANGED, values)).await.map(drop)
    }

    /// Deletes some of a route's notices that were due before `time`.
    pub async fn delete_old_notices(&mut self, route: &str, time: Millis) -> Result<()> {
        let values = values![route, time];
        self.delete_some(&NOTICES, "route = ? AND due_at < ?", values, 1000).await.map(drop)
    }
}
