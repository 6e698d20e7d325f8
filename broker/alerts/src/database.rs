//! The conditions that concern the whole database. They are always checked, and no spec declares
//! them.

use rowmq_api::{AlertKind, Span};
use rowmq_engine::{Millis, to_millis};

use crate::{condition::State, evaluate::Violation};

/// Metrics and alerts stop counting rejected outbox rows at this number, so that the query stays
/// cheap.
pub const MAX_COUNTED_REJECTIONS: i64 = 10_000;

/// The conditions with their numbers. The numbers are stored, so they must never change.
pub const KINDS: [(i64, AlertKind); 2] =
    [(1, AlertKind::OutboxRejected), (2, AlertKind::DatabaseReplaced)];

/// How long a `DatabaseReplaced` incident stays open. No event ends this condition, so time does.
const REPLACEMENT_OPEN_FOR: Span = Span::from_secs(3600);

pub struct DatabaseStats {
    pub rejected_rows: i64,
    /// When this broker saw the database's id change.
    pub replaced_at: Option<Millis>,
}

pub fn evaluate(
    kind: AlertKind,
    stats: &DatabaseStats,
    state: &State,
    now: Millis,
) -> Option<Violation> {
    let summary = match (kind, stats.rejected_rows) {
        (AlertKind::DatabaseReplaced, _) => {
            // A broker that started after the replacement knows of it only from the open incident.
            let opened_at = state.open.as_ref().map(|it| to_millis(it.incident.opened_at));
            let since = opened_at.max(stats.replaced_at)?;
            let summary = "The database was emptied or replaced, and its earlier messages, \
                           configuration and users are gone. Restore a backup if you need them";
            (now < since + REPLACEMENT_OPEN_FOR).then(|| summary.to_owned())?
        }
        (_, 0) => return None,
        (_, rows) => {
            let more = if rows >= MAX_COUNTED_REJECTIONS { "+" } else { "" };
            format!("Outbox rows set aside: {rows}{more}. `rowmq outbox rejected` shows why")
        }
    };
    Some(Violation { summary, blocked_by: None })
}

#[cfg(test)]
mod tests {
    use rowmq_api::Incident;

    use super::{super::condition::NotifyPolicy, *};
    use rowmq_engine::timestamp;

    #[test]
    fn a_replacement_is_shown_for_an_hour_also_by_a_broker_that_did_not_see_it() {
        let (kind, mut state) = (AlertKind::DatabaseReplaced, State::default());
        let check = |replaced_at, state: &State, now| {
            evaluate(kind, &DatabaseStats { rejected_rows: 0, replaced_at }, state, now)
        };
        let (start, end) = (Millis(0), Millis(0) + REPLACEMENT_OPEN_FOR);
        assert_eq!(check(None, &state, start), None);
        let policy =
            NotifyPolicy { recipients: [].into(), remind_every: None, resolve_after: Span::ZERO };
        let violation = check(Some(start), &state, start);
        state.advance(violation, &policy, start, || {
            Incident::new("1".to_owned(), kind, timestamp(start))
        });
        for replaced_at in [None, Some(start)] {
            assert!(check(replaced_at, &state, end - Span::MILLISECOND).is_some());
            assert_eq!(check(replaced_at, &state, end), None);
        }
    }
}
