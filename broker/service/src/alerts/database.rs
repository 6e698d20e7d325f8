//! The conditions that are about the whole database, and so are declared nowhere.

use rowmq_api::AlertKind;
use rowmq_engine::Millis;

use super::{condition::State, measure::Finding};
use crate::limits::COUNTED_REJECTIONS;

/// The numbers are stored, and never change.
pub(crate) const KINDS: [(i64, AlertKind); 2] =
    [(1, AlertKind::OutboxRejected), (2, AlertKind::DatabaseReplaced)];

/// Nothing ends a replacement, so its incident is open for this long.
const REPLACEMENT_SHOWN: Millis = 3_600_000;

pub(crate) struct Figures {
    pub rejected_rows: i64,
    /// When this broker found that the database has another id.
    pub replaced_at: Option<Millis>,
}

pub(crate) fn measure(
    kind: AlertKind,
    figures: &Figures,
    state: &State,
    now: Millis,
) -> Option<Finding> {
    let summary = match (kind, figures.rejected_rows) {
        (AlertKind::DatabaseReplaced, _) => {
            // A broker that has started since knows of the replacement only from the incident.
            let opened_at = state.open.as_ref().map(|it| it.incident.opened_at.as_millisecond());
            let since = opened_at.max(figures.replaced_at)?;
            let summary = "The database was emptied or replaced, and its earlier messages, \
                           configuration and users are gone. Restore a backup if you need them";
            (now - since < REPLACEMENT_SHOWN).then(|| summary.to_owned())?
        }
        (_, 0) => return None,
        (_, rows) => {
            let more = if rows >= COUNTED_REJECTIONS { "+" } else { "" };
            format!("Outbox rows set aside: {rows}{more}. `rowmq outbox rejected` shows why")
        }
    };
    Some(Finding { summary, blocked_by: None })
}

#[cfg(test)]
mod tests {
    use rowmq_api::{Incident, Span};

    use super::{super::condition::Terms, *};
    use crate::time::timestamp;

    #[test]
    fn a_replacement_is_shown_for_an_hour_also_by_a_broker_that_did_not_see_it() {
        let (kind, mut state) = (AlertKind::DatabaseReplaced, State::default());
        let check = |replaced_at, state: &State, now| {
            measure(kind, &Figures { rejected_rows: 0, replaced_at }, state, now)
        };
        assert_eq!(check(None, &state, 0), None);
        let terms = Terms { audience: [].into(), remind_every: None, calm: Span::ZERO };
        let finding = check(Some(0), &state, 0);
        state.advance(finding, &terms, 0, || Incident::new("1".to_owned(), kind, timestamp(0)));
        for replaced_at in [None, Some(0)] {
            assert!(check(replaced_at, &state, REPLACEMENT_SHOWN - 1).is_some());
            assert_eq!(check(replaced_at, &state, REPLACEMENT_SHOWN), None);
        }
    }
}
