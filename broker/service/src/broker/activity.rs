//! What has happened to messages over time.

use jiff::Timestamp;
use rowmq_api::{Kind, Name, Report, ReportQuery, Resolution, Tally};
use rowmq_commit::{Result, Snapshot};
use rowmq_engine::{Millis, NEVER};
use rowmq_store::{ALL_TOPICS, Figures, Period};

use super::{Broker, Caller, Scope};
use crate::time::timestamp;

/// Whose figures are wanted.
#[derive(Clone, Copy)]
pub enum StatsScope<'a> {
    /// All the topics that the caller may see.
    All,
    Topic(&'a Name),
    Group(&'a Name),
}

/// The last minutes, without gaps. The last one is not over.
pub struct Activity {
    pub now: Timestamp,
    pub minutes: Vec<Minute>,
}

pub struct Minute {
    pub counts: Tally,
    /// At the end of the minute.
    pub backlog: i64,
}

impl Broker {
    pub async fn report(&self, caller: &Caller, query: &ReportQuery) -> Result<Report> {
        let (mut session, snapshot) = self.storage.read().await?;
        let named = query
            .topic
            .as_ref()
            .map(StatsScope::Topic)
            .or(query.group.as_ref().map(StatsScope::Group));
        let owners = owners(caller, &snapshot, named.unwrap_or(StatsScope::All))?;
        let period = if query.by == Resolution::Day { Period::DAY } else { Period::MINUTE };
        let millis = |time: Timestamp| time.as_millisecond();
        let times = query.from.map_or(0, millis)..query.to.map_or(NEVER, millis);
        let mut report = Report::default();
        report.periods = session
            .tallies(owners, period, times)
            .await?
            .into_iter()
            .map(|(start, counts)| tally(start, counts))
            .collect();
        Ok(report)
    }

    pub async fn activity(
        &self,
        caller: &Caller,
        subject: StatsScope<'_>,
        minutes: u16,
    ) -> Result<Activity> {
        let (mut session, snapshot) = self.storage.read().await?;
        let (owners, now) = (owners(caller, &snapshot, subject)?, snapshot.now);
        let start =
            |ago: u16| Period::MINUTE.start_of(now) - i64::from(ago) * Period::MINUTE.length;
        let tallies =
            session.tallies(owners.clone(), Period::MINUTE, start(minutes)..NEVER).await?;
        let (mut backlog, growth) = session.backlog_history(owners, start(minutes)).await?;
        let minute = |start| {
            let closing = backlog;
            backlog -= growth.get(&start).unwrap_or(&0);
            let counts = tally(start, tallies.get(&start).copied().unwrap_or_default());
            Minute { counts, backlog: closing.max(0) }
        };
        let mut minutes: Vec<_> = (0..=minutes).map(start).map(minute).collect();
        minutes.reverse();
        Ok(Activity { now: timestamp(now), minutes })
    }
}

pub(super) fn tally(start: Millis, counts: Figures) -> Tally {
    Tally::new(timestamp(start), counts.map(i64::unsigned_abs))
}

fn owners(caller: &Caller, snapshot: &Snapshot, subject: StatsScope) -> Result<Vec<i64>> {
    let (catalog, scope) = (&snapshot.catalog, caller.scope(&snapshot.catalog)?);
    Ok(match (subject, &scope) {
        (StatsScope::Topic(name), _) => {
            vec![scope.check(catalog, Kind::Topic, name).and(snapshot.topic(name))?.id]
        }
        (StatsScope::Group(name), _) => {
            vec![scope.check(catalog, Kind::Group, name).and(snapshot.group(name))?.id]
        }
        (StatsScope::All, Scope::All) => vec![ALL_TOPICS],
        (StatsScope::All, Scope::Member(_)) => {
            let own = catalog.topics.values().filter(|it| scope.has(&it.spec.application));
            own.map(|topic| topic.id).collect()
        }
    })
}
