//! Alerts: watching conditions, and telling people once.
//!
//! Every broker checks every condition. What it concludes is stored only if the condition's row is
//! as it was before the check, and the notices are queued in the same transaction. So one broker
//! opens an incident, and any broker can send its notices.
//!
//! | Modules | Job |
//! |---|---|
//! | `rules`, `measure`, `database`, `condition` | What is watched, how it stands and what follows. All pure |
//! | `channels`, `webhook`, `mail`, `wording` | Where notices go, and in what form |

pub(crate) mod channels;
pub(crate) mod condition;
pub(crate) mod database;
mod mail;
pub(crate) mod measure;
pub(crate) mod rules;
mod webhook;
mod wording;

use std::collections::BTreeSet;

use rowmq_api::AlertKind;
use rowmq_commit::Result;
use rowmq_store::{Catalog, ConditionKey, ConditionRow, Session};

use self::{condition::State, rules::Rule};

pub use self::channels::Channels;

fn counting(catalog: &Catalog) -> impl Iterator<Item = Rule<'_>> {
    rules::all(catalog).into_iter().filter(|rule| rule.kind() == AlertKind::Failures)
}

/// The conditions that count failures.
pub(crate) fn counted(catalog: &Catalog) -> BTreeSet<ConditionKey> {
    counting(catalog).map(|rule| rule.key()).collect()
}

/// Notes the failures so far for each condition that a change of the catalog adds, so that it counts
/// all that come after the change and none from before.
pub(crate) async fn start_counting(
    tx: &mut Session,
    catalog: &Catalog,
    counted: &BTreeSet<ConditionKey>,
) -> Result<()> {
    let added: Vec<_> = counting(catalog).filter(|rule| !counted.contains(&rule.key())).collect();
    for rule in added {
        let feeds = rule.group.iter().flat_map(|group| &group.feeds);
        let cursors = feeds.filter(|feed| rule.covers(&feed.topic)).flat_map(|it| it.cursors());
        let surveys = tx.survey(cursors.collect()).await?;
        let old = tx.lock_condition::<State>(rule.key()).await?;
        let is_new = old.is_none();
        let blank =
            ConditionRow { key: rule.key(), revision: 0, incident: 0, state: State::default() };
        let mut row = old.unwrap_or(blank);
        row.revision += 1;
        row.state.total = surveys.iter().map(|it| it.progress.totals.failed.unsigned_abs()).sum();
        tx.save_condition(&row, is_new).await?;
    }
    Ok(())
}
