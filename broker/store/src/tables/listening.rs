//! How far registrations have had the chance to be renewed.
//!
//! One counter holds the time up to which some broker is known to have been listening. A registration
//! has run out only once both the clock and that counter have passed its end. So nobody expires during
//! an outage, or by a jump of the clock, and the counter moves on only with the registrations extended.

use rowmq_api::Name;
use rowmq_engine::Millis;

use super::counters::Counter;
use crate::{
    Result, Session,
    sql::{Dialect, Row, Sql, Value, values},
};

const LISTENED_UNTIL: &str = "COALESCE((SELECT value FROM rowmq_counters WHERE name = ?), 0)";

/// When the registration in a row of `rowmq_consumers` ends.
pub(super) const ENDS_AT: &str =
    "CASE WHEN extended_from = seen_at THEN extended_to ELSE seen_at + ttl END";

/// After an outage, a consumer has at least this long to come back, or its `ttl` if that is shorter.
/// It may have missed a heartbeat, or be waiting between two tries.
const RETURN_TIME: Millis = 300_000;

/// The condition that a row of `rowmq_consumers` is live, and its values.
pub(super) fn is_live(now: Millis) -> (String, Vec<Value>) {
    let condition = format!("ttl > 0 AND ({ENDS_AT} > ? OR {ENDS_AT} > {LISTENED_UNTIL})");
    (condition, values![now, Counter::ListenedUntil.name()])
}

impl Session {
    pub async fn listened_until(&mut self) -> Result<Millis> {
        self.counter(Counter::ListenedUntil).await
    }

    /// Reads the counter, and keeps other transactions from moving it until this one ends.
    pub async fn lock_listened_until(&mut self) -> Result<Millis> {
        self.lock_counter(Counter::ListenedUntil).await
    }

    /// The counter must be locked.
    pub async fn set_listened_until(&mut self, time: Millis) -> Result<()> {
        self.set_counter(Counter::ListenedUntil, time).await
    }

    /// When the first registration ends that had not ended by `time`.
    pub async fn next_registration_end(&mut self, time: Millis) -> Result<Option<Millis>> {
        let sql =
            format!("SELECT COALESCE(MIN({ENDS_AT}), 0) FROM rowmq_consumers WHERE {ENDS_AT} > ?");
        Ok(self.first(Sql::new(sql, values![time]), Row::int).await?.filter(|end| *end > 0))
    }

    /// Gives the registrations that were live at `from` the time back in which nobody listened.
    pub async fn extend_registrations(&mut self, from: Millis, to: Millis) -> Result<()> {
        let (max, min) = self.max_and_min();
        let left = format!("{ENDS_AT} - {max}(seen_at, ?)");
        // MySQL assigns from left to right, so the column that `ENDS_AT` tests comes last.
        let sql = format!(
            "UPDATE rowmq_consumers \
             SET extended_to = ? + {max}({left}, {min}(ttl, {RETURN_TIME})), extended_from = seen_at \
             WHERE ttl > 0 AND seen_at < ? AND {ENDS_AT} > ?"
        );
        self.change(Sql::new(sql, values![to, from, to, from])).await.map(drop)
    }

    /// After the clock has gone back, leaves no extension more than its `ttl` from `now`.
    pub async fn shorten_extensions(&mut self, now: Millis) -> Result<()> {
        let sql = "UPDATE rowmq_consumers SET extended_to = ? + ttl WHERE extended_to > ? + ttl";
        self.change(Sql::new(sql, values![now, now])).await.map(drop)
    }

    /// Those of `names` that are registered in `group`.
    pub async fn live_among(
        &mut self,
        group: i64,
        names: &[Name],
        now: Millis,
    ) -> Result<Vec<Name>> {
        let (is_live, values) = is_live(now);
        let sql = format!(
            "SELECT name FROM rowmq_consumers WHERE group_id = ? AND name IN (?...) AND {is_live}"
        );
        self.query(Sql::new(sql, [values![group], values].concat()).list(names), Row::name).await
    }

    /// Until when an outage has extended a registration, if it has not been renewed since.
    pub async fn extended_to(&mut self, group: i64, name: &Name) -> Result<Option<Millis>> {
        let sql = "SELECT extended_to FROM rowmq_consumers \
                   WHERE group_id = ? AND name = ? AND extended_from = seen_at";
        self.first(Sql::new(sql, values![group, name]), Row::int).await
    }

    /// The functions that give the larger and the smaller of two numbers.
    fn max_and_min(&self) -> (&'static str, &'static str) {
        if self.dialect() == Dialect::Sqlite { ("MAX", "MIN") } else { ("GREATEST", "LEAST") }
    }
}
