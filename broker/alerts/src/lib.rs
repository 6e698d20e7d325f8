//! Alerts: the conditions to watch, and the channels that notify people.
//!
//! Every broker checks every condition. A broker stores its result only if the condition's row has
//! not changed during the check, and it queues the notices in that transaction. So exactly one
//! broker opens an incident, and any broker can send the notices. The background jobs that do
//! this are in `rowmq-service`.
//!
//! | Modules | Job |
//! |---|---|
//! | `rules`, `evaluate`, `database`, `condition` | List the conditions, evaluate them, and open and resolve incidents. No I/O |
//! | `channels`, `webhook`, `mail`, `format` | Format notices and send them |
//!
//! This crate is a part of the broker, and its API is not for other programs.

pub mod channels;
pub mod condition;
pub mod database;
pub mod evaluate;
mod format;
mod mail;
pub mod rules;
mod webhook;

use std::collections::BTreeSet;

use rowmq_api::{AlertKind, Name};
use rowmq_store::{Catalog, CatalogEdit, ConditionRow, Result, Session};

use self::{condition::State, rules::Rule};

pub use self::channels::Channels;

fn failure_rules<'a>(
    catalog: &'a Catalog,
    group: &Name,
) -> impl Iterator<Item = Rule<'a>> + use<'a> {
    let rules = catalog.groups.get(group).map(|group| rules::of_group(catalog, group));
    rules.into_iter().flatten().filter(|rule| rule.kind() == AlertKind::Failures)
}

/// Stores the current number of failures for each `Failures` condition that `edit` adds to the
/// catalog `before`. Call this in the transaction that changes the catalog, so that a new condition
/// counts every failure after the change and none from before it.
pub async fn start_counting_failures(
    tx: &mut Session,
    edit: &CatalogEdit,
    before: &Catalog,
) -> Result<()> {
    let mut added = Vec::new();
    for group in edit.affected_groups() {
        let existing: BTreeSet<_> = failure_rules(before, group).map(|rule| rule.key()).collect();
        added
            .extend(failure_rules(&edit.catalog, group).filter(|it| !existing.contains(&it.key())));
    }
    for rule in added {
        let feeds = rule.group.iter().flat_map(|group| &group.feeds);
        let cursors = feeds.filter(|feed| rule.covers(&feed.topic)).flat_map(|it| it.cursors());
        let snapshots = tx.list_cursor_snapshots(cursors.collect()).await?;
        let old = tx.lock_condition::<State>(rule.key()).await?;
        let is_new = old.is_none();
        let initial =
            ConditionRow { key: rule.key(), revision: 0, incident: 0, state: State::default() };
        let mut row = old.unwrap_or(initial);
        row.revision += 1;
        row.state.total = snapshots.iter().map(|it| it.progress.totals.failed.unsigned_abs()).sum();
        tx.upsert_condition(&row, is_new).await?;
    }
    Ok(())
}
