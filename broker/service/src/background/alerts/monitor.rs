//! Checks every alert condition, and stores each change together with its notices.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use rowmq_alerts::{
    channels::{DEFAULT_INTERVAL, route_of},
    condition::{AddressedNotice, NotifyPolicy, State},
    database::{self, MAX_COUNTED_REJECTIONS},
    evaluate::{RuleStats, evaluate},
    rules::{self, Rule, Threshold},
};
use rowmq_api::{AlertKind, GroupStats, Incident, Span, limits};
use rowmq_commit::{Result, transact};
use rowmq_engine::{Millis, timestamp, to_millis};
use rowmq_store::{ConditionKey, ConditionRow, ConsumerRow, NoticeRow, Session};

use super::sender::NoticeSender;
use crate::{
    background::{BackgroundJob, NextStep},
    broker::{Broker, Caller},
};

/// Notices for a channel that no broker has any more are dropped when they are overdue by this
/// much.
const DROP_UNROUTED_AFTER: Span = Span::from_secs(86_400);

pub(super) struct Monitor {
    interval: Span,
    senders: Vec<Arc<NoticeSender>>,
    /// Whether the alert tables may have rows. While they have none and no alert is declared, they
    /// are not read.
    has_rows: AtomicBool,
}

impl BackgroundJob for Monitor {
    const NAME: &str = "alerts";
    const INTERVAL: Duration = DEFAULT_INTERVAL.duration();

    fn interval(&self) -> Duration {
        self.interval.duration()
    }

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        let of_database = self.check_database(broker).await;
        let is_watching = !rules::all(&*broker.storage.current_catalog().await?).is_empty();
        if self.has_rows.fetch_or(is_watching, Ordering::Relaxed) || is_watching {
            let checked = self.check_all(broker).await;
            let has_notices = self.wake_senders(broker).await?;
            self.has_rows.store(checked? || has_notices, Ordering::Relaxed);
        }
        of_database?;
        Ok(NextStep::AfterInterval)
    }
}

/// What was read about a group, or about a topic that is watched as a whole.
#[derive(Default)]
struct Observation {
    stats: GroupStats,
    consumers: Vec<ConsumerRow>,
    mirror_error: Option<String>,
}

impl Monitor {
    pub fn new(interval: Span, senders: Vec<Arc<NoticeSender>>) -> Self {
        Self { interval, senders, has_rows: AtomicBool::new(true) }
    }

    /// Checks the conditions of the whole database. While all is well, this takes two statements.
    async fn check_database(&self, broker: &Broker) -> Result<()> {
        let mut session = broker.storage.store.read().await?;
        let rows = session.list_database_conditions::<State>().await?;
        let stats = database::DatabaseStats {
            rejected_rows: session.count_rejected_outbox_rows(MAX_COUNTED_REJECTIONS).await?,
            replaced_at: broker.health.replaced_at(),
        };
        let has_open = rows.iter().any(|row| row.state.open.is_some());
        if !has_open && stats.rejected_rows == 0 && stats.replaced_at.is_none() {
            return Ok(());
        }
        let now = session.read_clock().await?.now;
        drop(session);
        let policy = NotifyPolicy {
            recipients: broker.channels.recipients(&[]),
            remind_every: None,
            resolve_after: broker.channels.debounce(),
        };
        for (number, kind) in database::KINDS {
            let key = ConditionKey::of_database(number);
            let row = rows.iter().find(|row| row.key == key);
            let (revision, before) =
                row.map(|row| (row.revision, row.state.clone())).unwrap_or_default();
            let (violation, mut state) =
                (database::evaluate(kind, &stats, &before, now), before.clone());
            let addressed = state.advance(violation, &policy, now, || new_incident(kind, now));
            self.has_rows
                .fetch_or(state.open.is_some() || before.open.is_some(), Ordering::Relaxed);
            if state != before {
                commit_change(broker, key, revision, Some(state), addressed).await?;
            }
        }
        Ok(())
    }

    /// Checks the declared conditions, and returns whether any is declared or stored. A check that
    /// fails does not stop those of other groups.
    async fn check_all(&self, broker: &Broker) -> Result<bool> {
        // Read the rows first, so that the catalog and the stats are at least as new as the rows.
        // Otherwise old stats could overwrite another broker's newer result.
        let rows = broker.storage.store.read().await?.list_conditions::<State>().await?;
        let mut rows: BTreeMap<_, _> = rows.into_iter().map(|row| (row.key, row)).collect();
        let snapshot = broker.snapshot().await?;
        let (rules, now) = (rules::all(&snapshot.catalog), snapshot.now);
        let mut result = Ok(!rows.is_empty() || !rules.is_empty());
        let of_one_group =
            |one: &Rule, next: &Rule| one.group.is_some() && one.key().group == next.key().group;
        for rules in rules.chunk_by(of_one_group) {
            let stored: Vec<_> = rules.iter().map(|rule| rows.remove(&rule.key())).collect();
            let checked = async {
                let observation = observe(broker, rules, now).await?;
                for (rule, row) in rules.iter().zip(stored) {
                    check(broker, rule, row, &observation, now).await?;
                }
                Ok(())
            };
            result = checked.await.and(result);
        }
        // The remaining rows belong to conditions that are no longer declared.
        for ConditionRow { key, revision, mut state, .. } in rows.into_values() {
            let addressed = state.close("The condition is no longer watched", now);
            result = commit_change(broker, key, revision, None, addressed).await.and(result);
        }
        result
    }

    /// Wakes the senders that have due notices, and returns whether any notice is stored.
    async fn wake_senders(&self, broker: &Broker) -> Result<bool> {
        let (mut session, snapshot) = broker.storage.read().await?;
        let (routes, now) = (session.list_notice_routes().await?, snapshot.now);
        drop(session);
        for (route, due_at) in &routes {
            match self.senders.iter().find(|sender| {
                sender.route == route.trim_end_matches(NoticeRow::NEWER_ROUTE_SUFFIX)
            }) {
                Some(sender) if *due_at <= now => sender.wake(),
                None if *due_at < now - DROP_UNROUTED_AFTER => {
                    tracing::error!(route, "dropping notices for a channel that is not configured");
                    transact!(broker.storage, |tx| Ok(tx
                        .delete_old_notices(route, now - DROP_UNROUTED_AFTER)
                        .await?))
                    .await?;
                }
                _ => {}
            }
        }
        Ok(!routes.is_empty())
    }
}

async fn check(
    broker: &Broker,
    rule: &Rule<'_>,
    row: Option<ConditionRow<State>>,
    observation: &Observation,
    now: Millis,
) -> Result<()> {
    let wants = |it: &ConsumerRow| rule.topic.is_none_or(|topic| it.wants(&topic.name));
    let stats = RuleStats {
        partitions: observation
            .stats
            .partitions
            .iter()
            .filter(|it| rule.covers(&it.topic))
            .collect(),
        has_consumer: observation.consumers.iter().any(wants),
        mirror_error: observation.mirror_error.as_deref(),
    };
    let (revision, before) = row.map(|row| (row.revision, row.state)).unwrap_or_default();
    let mut state = before.clone();
    let violation = evaluate(rule.threshold, &stats, &mut state, now);
    let policy = NotifyPolicy {
        recipients: broker.channels.recipients(&rule.alerts),
        remind_every: rule.remind_every(),
        resolve_after: broker.channels.debounce(),
    };
    let addressed = state.advance(violation, &policy, now, || incident_of_rule(rule, now));
    if state == before {
        return Ok(());
    }
    commit_change(broker, rule.key(), revision, Some(state), addressed).await
}

/// Reads what `rules` need. They are either all rules of one group, or a single rule of a topic.
async fn observe(broker: &Broker, rules: &[Rule<'_>], now: Millis) -> Result<Observation> {
    let mut observation = Observation::default();
    match rules {
        [Rule { group: Some(group), .. }, ..] => {
            observation.stats = broker.stats(&Caller::Broker, &group.name).await?;
            if rules.iter().any(|rule| matches!(rule.threshold, Threshold::NoConsumer(_))) {
                let mut session = broker.storage.store.read().await?;
                observation.consumers =
                    session.list_consumers(group.id, "", limits::PAGE, now).await?;
            }
        }
        [Rule { threshold: Threshold::MirrorFailing, topic: Some(topic), .. }] => {
            observation.mirror_error =
                broker.storage.store.read().await?.get_mirror_fault(topic.id, now).await?;
        }
        _ => {}
    }
    Ok(observation)
}

/// Creates an incident. Ids increase with time, and their random part separates incidents of one
/// check.
fn new_incident(kind: AlertKind, now: Millis) -> Incident {
    let id = timestamp(now).as_second() << 30 | rand::random_range(1..1 << 30);
    Incident::new(id.to_string(), kind, timestamp(now))
}

fn incident_of_rule(rule: &Rule, now: Millis) -> Incident {
    let mut incident = new_incident(rule.kind(), now);
    incident.topic = rule.topic.map(|topic| topic.name.clone());
    incident.group = rule.group.map(|group| group.name.clone());
    incident
}

/// Replaces or deletes the condition's row and queues its notices, in one transaction. Does nothing
/// if another broker has changed the row since `revision`.
async fn commit_change(
    broker: &Broker,
    key: ConditionKey,
    revision: i64,
    state: Option<State>,
    addressed: Vec<AddressedNotice>,
) -> Result<()> {
    let number = |incident: &Incident| incident.id.parse().unwrap_or_default();
    let row = state.map(|state| {
        let incident = state.open.as_ref().map_or(0, |open| number(&open.incident));
        ConditionRow { key, revision: revision + 1, incident, state }
    });
    let suffix = if key.is_of_database() { NoticeRow::NEWER_ROUTE_SUFFIX } else { "" };
    let mut notices = Vec::new();
    for (notice, recipients) in &addressed {
        notices.extend(recipients.iter().map(|recipient| NoticeRow {
            incident: number(&notice.incident),
            recipient: recipient.clone(),
            route: format!("{}{suffix}", route_of(recipient)),
            due_at: to_millis(notice.at),
            attempts: 0,
            notice: notice.clone(),
        }));
    }
    let is_stored = transact!(broker.storage, |tx| {
        let is_stored = save(tx, key, revision, row.as_ref()).await?;
        if is_stored {
            tx.upsert_notices(&notices).await?;
        }
        Ok(is_stored)
    })
    .await?;
    for (notice, _) in addressed.iter().filter(|_| is_stored) {
        let Incident { id, kind, summary, .. } = &notice.incident;
        let subject = notice.incident.subject();
        tracing::warn!(incident = id, event = ?notice.event, ?kind, subject, summary, "alert");
    }
    Ok(())
}

/// Writes or deletes the row if it is still at `revision`, and returns whether it was.
async fn save(
    tx: &mut Session,
    key: ConditionKey,
    revision: i64,
    row: Option<&ConditionRow<State>>,
) -> Result<bool> {
    if let Some(row) = row.filter(|_| key.is_of_database()) {
        return Ok(tx.compare_and_set_database_condition(row).await?);
    }
    if tx.lock_condition::<State>(key).await?.map_or(0, |row| row.revision) != revision {
        return Ok(false);
    }
    match row {
        Some(row) => tx.upsert_condition(row, revision == 0).await?,
        None => tx.delete_condition(key).await?,
    }
    Ok(true)
}
