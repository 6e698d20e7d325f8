//! Checks every condition, and stores what has changed together with its notices.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use rowmq_api::{AlertKind, GroupStats, Incident, Span, limits};
use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;
use rowmq_store::{ConditionKey, ConditionRow, ConsumerRow, NoticeRow, Session};

use super::courier::Courier;
use crate::{
    alerts::{
        channels::{DEFAULT_INTERVAL, route_of},
        condition::{Dispatch, State, Terms},
        database,
        measure::{Figures, measure},
        rules::{self, Rule, Test},
    },
    background::{Chore, Pace},
    broker::{Broker, Caller},
    limits::COUNTED_REJECTIONS,
    time::timestamp,
};

/// A notice for a channel that no broker has any more is dropped after this.
const UNCLAIMED: Millis = 86_400_000;

pub(super) struct Monitor {
    interval: Span,
    couriers: Vec<Arc<Courier>>,
    /// The tables may hold something. While they do not and no alert is declared, they are not read.
    has_rows: AtomicBool,
}

impl Chore for Monitor {
    const NAME: &str = "alerts";
    const PAUSE: Duration = DEFAULT_INTERVAL.duration();

    fn pause(&self) -> Duration {
        self.interval.duration()
    }

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let of_database = self.check_database(broker).await;
        let is_watching = !rules::all(&*broker.storage.current_catalog().await?).is_empty();
        if self.has_rows.fetch_or(is_watching, Ordering::Relaxed) || is_watching {
            let checked = self.check_all(broker).await;
            let has_notices = self.call_couriers(broker).await?;
            self.has_rows.store(checked? || has_notices, Ordering::Relaxed);
        }
        of_database?;
        Ok(Pace::Rest)
    }
}

/// How a group stands, or a topic that is watched as a whole.
#[derive(Default)]
struct Sight {
    stats: GroupStats,
    consumers: Vec<ConsumerRow>,
    mirror_fault: Option<String>,
}

impl Monitor {
    pub fn new(interval: Span, couriers: Vec<Arc<Courier>>) -> Self {
        Self { interval, couriers, has_rows: AtomicBool::new(true) }
    }

    /// Checks the conditions that are always watched. While none holds, that takes two statements.
    async fn check_database(&self, broker: &Broker) -> Result<()> {
        let mut session = broker.storage.store.read().await?;
        let rows = session.database_conditions::<State>().await?;
        let figures = database::Figures {
            rejected_rows: session.count_rejections(COUNTED_REJECTIONS).await?,
            replaced_at: broker.health.replaced_at(),
        };
        let has_open = rows.iter().any(|row| row.state.open.is_some());
        if !has_open && figures.rejected_rows == 0 && figures.replaced_at.is_none() {
            return Ok(());
        }
        let now = session.moment().await?.now;
        drop(session);
        let terms = Terms {
            audience: broker.channels.audience(&[]),
            remind_every: None,
            calm: broker.channels.calm(),
        };
        for (number, kind) in database::KINDS {
            let key = ConditionKey::of_database(number);
            let row = rows.iter().find(|row| row.key == key);
            let (revision, before) =
                row.map(|row| (row.revision, row.state.clone())).unwrap_or_default();
            let (finding, mut state) =
                (database::measure(kind, &figures, &before, now), before.clone());
            let dispatches = state.advance(finding, &terms, now, || new_incident(kind, now));
            self.has_rows
                .fetch_or(state.open.is_some() || before.open.is_some(), Ordering::Relaxed);
            if state != before {
                store(broker, key, revision, Some(state), dispatches).await?;
            }
        }
        Ok(())
    }

    /// Says whether there was any condition. One that fails holds up no other.
    async fn check_all(&self, broker: &Broker) -> Result<bool> {
        // The rows come first, so that the catalog and the figures are at least as new as they are.
        let rows = broker.storage.store.read().await?.conditions::<State>().await?;
        let mut rows: BTreeMap<_, _> = rows.into_iter().map(|row| (row.key, row)).collect();
        let snapshot = broker.snapshot().await?;
        let (rules, now) = (rules::all(&snapshot.catalog), snapshot.now);
        let mut result = Ok(!rows.is_empty() || !rules.is_empty());
        let of_one_group =
            |one: &Rule, next: &Rule| one.group.is_some() && one.key().group == next.key().group;
        for rules in rules.chunk_by(of_one_group) {
            let stored: Vec<_> = rules.iter().map(|rule| rows.remove(&rule.key())).collect();
            let checked = async {
                let sight = look(broker, rules, now).await?;
                for (rule, row) in rules.iter().zip(stored) {
                    check(broker, rule, row, &sight, now).await?;
                }
                Ok(())
            };
            result = checked.await.and(result);
        }
        for ConditionRow { key, revision, mut state, .. } in rows.into_values() {
            let dispatches = state.close("The condition is no longer watched", now);
            result = store(broker, key, revision, None, dispatches).await.and(result);
        }
        result
    }

    /// Says whether any notice is waiting.
    async fn call_couriers(&self, broker: &Broker) -> Result<bool> {
        let (mut session, snapshot) = broker.storage.read().await?;
        let (routes, now) = (session.notice_routes().await?, snapshot.now);
        drop(session);
        for (route, due_at) in &routes {
            match self
                .couriers
                .iter()
                .find(|courier| courier.route == route.trim_end_matches(NoticeRow::NEWER))
            {
                Some(courier) if *due_at <= now => courier.call(),
                None if *due_at < now - UNCLAIMED => {
                    tracing::error!(route, "dropping notices for a channel that is not configured");
                    transact!(broker.storage, |tx| Ok(tx
                        .drop_notices(route, now - UNCLAIMED)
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
    sight: &Sight,
    now: Millis,
) -> Result<()> {
    let wants = |it: &ConsumerRow| rule.topic.is_none_or(|topic| it.wants(&topic.name));
    let figures = Figures {
        partitions: sight.stats.partitions.iter().filter(|it| rule.covers(&it.topic)).collect(),
        has_consumer: sight.consumers.iter().any(wants),
        mirror_fault: sight.mirror_fault.as_deref(),
    };
    let (revision, before) = row.map(|row| (row.revision, row.state)).unwrap_or_default();
    let mut state = before.clone();
    let finding = measure(rule.test, &figures, &mut state, now);
    let terms = Terms {
        audience: broker.channels.audience(&rule.alerts),
        remind_every: rule.remind_every(),
        calm: broker.channels.calm(),
    };
    let dispatches = state.advance(finding, &terms, now, || blank_incident(rule, now));
    if state == before {
        return Ok(());
    }
    store(broker, rule.key(), revision, Some(state), dispatches).await
}

/// Reads what `rules` need. They are of one group, or there is one and it is a topic's.
async fn look(broker: &Broker, rules: &[Rule<'_>], now: Millis) -> Result<Sight> {
    let mut sight = Sight::default();
    match rules {
        [Rule { group: Some(group), .. }, ..] => {
            sight.stats = broker.stats(&Caller::Broker, &group.name).await?;
            if rules.iter().any(|rule| matches!(rule.test, Test::NoConsumer(_))) {
                let mut session = broker.storage.store.read().await?;
                sight.consumers = session.consumers(group.id, "", limits::PAGE, now).await?;
            }
        }
        [Rule { test: Test::MirrorFailing, topic: Some(topic), .. }] => {
            sight.mirror_fault =
                broker.storage.store.read().await?.mirror_fault(topic.id, now).await?;
        }
        _ => {}
    }
    Ok(sight)
}

/// Ids rise with time, and the random part keeps those of one check apart.
fn new_incident(kind: AlertKind, now: Millis) -> Incident {
    let id = (now / 1000) << 30 | rand::random_range(1..1 << 30);
    Incident::new(id.to_string(), kind, timestamp(now))
}

fn blank_incident(rule: &Rule, now: Millis) -> Incident {
    let mut incident = new_incident(rule.kind(), now);
    incident.topic = rule.topic.map(|topic| topic.name.clone());
    incident.group = rule.group.map(|group| group.name.clone());
    incident
}

/// Replaces or deletes the condition's row, unless another broker has changed it since `revision`.
async fn store(
    broker: &Broker,
    key: ConditionKey,
    revision: i64,
    state: Option<State>,
    dispatches: Vec<Dispatch>,
) -> Result<()> {
    let number = |incident: &Incident| incident.id.parse().unwrap_or_default();
    let row = state.map(|state| {
        let incident = state.open.as_ref().map_or(0, |open| number(&open.incident));
        ConditionRow { key, revision: revision + 1, incident, state }
    });
    let suffix = if key.is_of_database() { NoticeRow::NEWER } else { "" };
    let mut notices = Vec::new();
    for (notice, audience) in &dispatches {
        notices.extend(audience.iter().map(|recipient| NoticeRow {
            incident: number(&notice.incident),
            recipient: recipient.clone(),
            route: format!("{}{suffix}", route_of(recipient)),
            due_at: notice.at.as_millisecond(),
            attempts: 0,
            notice: notice.clone(),
        }));
    }
    let is_stored = transact!(broker.storage, |tx| {
        let is_stored = save(tx, key, revision, row.as_ref()).await?;
        if is_stored {
            tx.queue_notices(&notices).await?;
        }
        Ok(is_stored)
    })
    .await?;
    for (notice, _) in dispatches.iter().filter(|_| is_stored) {
        let Incident { id, kind, summary, .. } = &notice.incident;
        let subject = notice.incident.subject();
        tracing::warn!(incident = id, event = ?notice.event, ?kind, subject, summary, "alert");
    }
    Ok(())
}

/// Says whether the stored row was still at `revision`.
async fn save(
    tx: &mut Session,
    key: ConditionKey,
    revision: i64,
    row: Option<&ConditionRow<State>>,
) -> Result<bool> {
    if let Some(row) = row.filter(|_| key.is_of_database()) {
        return Ok(tx.advance_database_condition(row).await?);
    }
    if tx.lock_condition::<State>(key).await?.map_or(0, |row| row.revision) != revision {
        return Ok(false);
    }
    match row {
        Some(row) => tx.save_condition(row, revision == 0).await?,
        None => tx.delete_condition(key).await?,
    }
    Ok(true)
}
