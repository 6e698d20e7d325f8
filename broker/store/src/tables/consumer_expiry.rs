//! When consumers' registrations expire.
//!
//! A consumer can send a heartbeat only while some broker is listening. One counter holds the time
//! up to which that is known to have been the case. A registration has expired only once both the
//! clock and that counter have passed its expiry. So no consumer expires during an outage or
//! through a jump of the clock. After such a gap, registrations are extended before the counter
//! moves on.

use std::collections::HashMap;

use rowmq_api::{Name, Span};
use rowmq_engine::Millis;

use super::counters::Counter;
use crate::{
    GroupId, Result, Session,
    sql::{Dialect, Row, Sql, Value, values},
};

const LISTENED_UNTIL: &str = "COALESCE((SELECT value FROM rowmq_counters WHERE name = ?), 0)";

/// When the registration in a row of `rowmq_consumers` expires.
pub(super) const EXPIRES_AT: &str =
    "CASE WHEN extended_from = seen_at THEN extended_to ELSE seen_at + ttl END";

/// After an outage, a consumer has at least this long to come back, or its `ttl` if that is
/// shorter. The consumer may have missed a heartbeat, or be waiting between two retries.
const RECONNECT_TIME: Span = Span::from_secs(300);

/// The condition that a row of `rowmq_consumers` is live, and its values.
pub(super) fn is_live(now: Millis) -> (String, Vec<Value>) {
    (is_live_at("?"), values![now, Counter::ListenedUntil.name()])
}

/// Like [`is_live`], at the time of the statement.
pub(super) fn is_live_now() -> (String, Vec<Value>) {
    (is_live_at("{now}"), values![Counter::ListenedUntil.name()])
}

fn is_live_at(time: &str) -> String {
    format!("ttl > 0 AND ({EXPIRES_AT} > {time} OR {EXPIRES_AT} > {LISTENED_UNTIL})")
}

impl Session {
    pub async fn get_listened_until(&mut self) -> Result<Millis> {
        self.get_counter(Counter::ListenedUntil).await.map(Millis)
    }

    /// Reads the counter, and keeps other transactions from moving it until this one ends.
    pub async fn lock_listened_until(&mut self) -> Result<Millis> {
        self.lock_counter(Counter::ListenedUntil).await.map(Millis)
    }

    /// Sets the counter, which the caller must have locked.
    pub async fn upsert_listened_until(&mut self, time: Millis) -> Result<()> {
        self.upsert_counter(Counter::ListenedUntil, time.0).await
    }

    /// The earliest expiry of a registration that is after `time`.
    pub async fn get_next_consumer_expiry(&mut self, time: Millis) -> Result<Option<Millis>> {
        let sql = format!(
            "SELECT COALESCE(MIN({EXPIRES_AT}), 0) FROM rowmq_consumers WHERE {EXPIRES_AT} > ?"
        );
        Ok(self
            .query_first(Sql::new(sql, values![time]), Row::int)
            .await?
            .filter(|end| *end > Millis(0)))
    }

    /// Extends the registrations that were live at `from` by the time until `to`, in which no
    /// broker listened.
    pub async fn extend_consumers(&mut self, from: Millis, to: Millis) -> Result<()> {
        let (max, min) = self.max_and_min();
        let reconnect_time = RECONNECT_TIME.millis();
        let remaining = format!("{EXPIRES_AT} - {max}(seen_at, ?)");
        // MySQL assigns from left to right, so the column that `EXPIRES_AT` tests comes last.
        let sql = format!(
            "UPDATE rowmq_consumers \
             SET extended_to = ? + {max}({remaining}, {min}(ttl, {reconnect_time})), extended_from = seen_at \
             WHERE ttl > 0 AND seen_at < ? AND {EXPIRES_AT} > ?"
        );
        self.execute(Sql::new(sql, values![to, from, to, from])).await.map(drop)
    }

    /// Shortens each extension to at most its `ttl` from `now`. This is for after the clock has
    /// gone back.
    pub async fn shorten_consumer_extensions(&mut self, now: Millis) -> Result<()> {
        let sql = "UPDATE rowmq_consumers SET extended_to = ? + ttl WHERE extended_to > ? + ttl";
        self.execute(Sql::new(sql, values![now, now])).await.map(drop)
    }

    /// The consumers among `names` that are live in `group`.
    pub async fn list_live_consumer_names(
        &mut self,
        group: GroupId,
        names: &[Name],
        now: Millis,
    ) -> Result<Vec<Name>> {
        let (is_live, values) = is_live(now);
        let sql = format!(
            "SELECT name FROM rowmq_consumers WHERE group_id = ? AND name IN (?...) AND {is_live}"
        );
        self.query(Sql::new(sql, [values![group], values].concat()).with_list(names), Row::name)
            .await
    }

    /// The consumers of `groups` that are registered and no longer live.
    pub async fn list_expired_consumers(
        &mut self,
        groups: Vec<GroupId>,
        now: Millis,
    ) -> Result<HashMap<GroupId, Vec<Name>>> {
        let (is_live, values) = is_live(now);
        let sql = format!(
            "SELECT group_id, name FROM rowmq_consumers WHERE group_id IN (?...) AND NOT ({is_live})"
        );
        let sql = Sql::new(sql, values).with_list(groups);
        let mut expired = HashMap::<_, Vec<_>>::new();
        for (group, name) in self.query(sql, |row| Ok((row.int()?, row.name()?))).await? {
            expired.entry(group).or_default().push(name);
        }
        Ok(expired)
    }

    /// The time to which an outage has extended a registration, unless the consumer has sent a
    /// heartbeat since.
    pub async fn get_consumer_extension(
        &mut self,
        group: GroupId,
        name: &Name,
    ) -> Result<Option<Millis>> {
        let sql = "SELECT extended_to FROM rowmq_consumers \
                   WHERE group_id = ? AND name = ? AND extended_from = seen_at";
        self.query_first(Sql::new(sql, values![group, name]), Row::int).await
    }

    /// The functions that give the larger and the smaller of two numbers.
    pub(super) fn max_and_min(&self) -> (&'static str, &'static str) {
        if self.dialect() == Dialect::Sqlite { ("MAX", "MIN") } else { ("GREATEST", "LEAST") }
    }
}
