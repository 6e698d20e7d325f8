//! Alerts: watching conditions, and telling people once.
//!
//! Every broker checks every condition. What it concludes is stored only if the condition's row is
//! as it was before the check, and the notices are queued in the same transaction. So one broker
//! opens an incident, and any broker can send its notices.
//!
//! | Modules | Job |
//! |---|---|
//! | `rules`, `measure`, `database`, `condition` | What is watched, how it stands and what follows. All pure |
//! | `monitor` | Reads the figures, and stores conditions and notices |
//! | `courier` | Sends the stored notices of one route |
//! | `channels`, `webhook`, `mail`, `wording` | Where notices go, and in what form |

mod channels;
mod condition;
mod courier;
mod database;
mod mail;
mod measure;
mod monitor;
mod rules;
mod webhook;
mod wording;

use std::{collections::BTreeSet, sync::Arc};

use rowmq_api::{AlertKind, Incidents, Invalid, Kind, PageQuery};
use rowmq_commit::{Result, Snapshot};
use rowmq_store::{Catalog, ConditionKey, ConditionRow, Session};

use self::{condition::State, courier::Courier, monitor::Monitor, rules::Rule};
use crate::{
    background::Background,
    service::{Broker, Caller},
};

pub(crate) use self::channels::Channels;

pub(crate) fn start(background: &mut Background, broker: &Arc<Broker>) {
    let couriers: Vec<_> = broker.channels.routes().map(Courier::new).map(Arc::new).collect();
    for courier in &couriers {
        background.spawn(broker, courier.clone());
    }
    background.spawn(broker, Arc::new(Monitor::new(broker.channels.interval, couriers)));
}

impl Broker {
    /// The open incidents, oldest first.
    pub async fn alerts(&self, caller: &Caller, query: &PageQuery) -> Result<Incidents> {
        let refuse = |_| Invalid::new("cursor", "is not the next of a page; start without it");
        let after = query.cursor.as_deref().map_or(Ok(0), str::parse).map_err(refuse)?;
        let (mut session, Snapshot { catalog, .. }) = self.storage.read().await?;
        let scope = caller.scope(&catalog)?;
        let mut rows = session.open_conditions::<State>(after, query.limit + 1).await?;
        let of_database = session.database_conditions::<State>().await?;
        rows.extend(of_database.into_iter().filter(|row| row.incident > after.max(0)));
        rows.sort_unstable_by_key(|row| row.incident);
        let mut page = Incidents::default();
        if rows.len() > query.limit as usize {
            rows.truncate(query.limit as usize);
            page.next = rows.last().map(|last| last.incident.to_string());
        }
        page.alerts = rows.into_iter().filter_map(|row| Some(row.state.open?.incident)).collect();
        page.alerts.retain(|incident| {
            let subjects = [(Kind::Topic, &incident.topic), (Kind::Group, &incident.group)];
            subjects.iter().any(|(kind, name)| {
                scope.check(&catalog, *kind, name.as_deref().unwrap_or("")).is_ok()
            })
        });
        Ok(page)
    }
}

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
