//! What has happened to messages over time.

use rowmq_api::{Kind, Name, Report, ReportQuery, Resolution, Tally};
use rowmq_commit::{Result, Snapshot};
use rowmq_engine::{Millis, NEVER};
use rowmq_store::{ALL_TOPICS, Figures, Period};

use super::{Broker, Caller, Scope, timestamp};

/// Whose figures are wanted.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    /// All the topics that the caller may see.
    All,
    Topic(&'a Name),
    Group(&'a Name),
}

/// The last minutes, without gaps. The last one is not over.
pub(crate) struct Activity {
    pub now: Millis,
    /// Each with its start, its figures and the backlog at its end.
    pub minutes: Vec<(Millis, Figures, i64)>,
}

impl Broker {
    pub async fn report(&self, caller: &Caller, query: &ReportQuery) -> Result<Report> {
        let (mut session, snapshot) = self.storage.read().await?;
        let named =
            query.topic.as_ref().map(Subject::Topic).or(query.group.as_ref().map(Subject::Group));
        let owners = owners(caller, &snapshot, named.unwrap_or(Subject::All))?;
        let period = if query.by == Resolution::Day { Period::DAY } else { Period::MINUTE };
        let millis = |time: jiff::Timestamp| time.as_millisecond();
        let times = query.from.map_or(0, millis)..query.to.map_or(NEVER, millis);
        let tally = |(start, counts): (_, Figures)| {
            Tally::new(timestamp(start), counts.map(i64::unsigned_abs))
        };
        let mut report = Report::default();
        report.periods =
            session.tallies(owners, period, times).await?.into_iter().map(tally).collect();
        Ok(report)
    }

    pub async fn activity(
        &self,
        caller: &Caller,
        subject: Subject<'_>,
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
            (start, tallies.get(&start).copied().unwrap_or_default(), closing.max(0))
        };
        let mut minutes: Vec<_> = (0..=minutes).map(start).map(minute).collect();
        minutes.reverse();
        Ok(Activity { now, minutes })
    }
}

fn owners(caller: &Caller, snapshot: &Snapshot, subject: Subject) -> Result<Vec<i64>> {
    let (catalog, scope) = (&snapshot.catalog, caller.scope(&snapshot.catalog)?);
    Ok(match (subject, &scope) {
        (Subject::Topic(name), _) => {
            vec![scope.check(catalog, Kind::Topic, name).and(snapshot.topic(name))?.id]
        }
        (Subject::Group(name), _) => {
            vec![scope.check(catalog, Kind::Group, name).and(snapshot.group(name))?.id]
        }
        (Subject::All, Scope::All) => vec![ALL_TOPICS],
        (Subject::All, Scope::Member(_)) => {
            let own = catalog.topics.values().filter(|it| scope.has(&it.spec.application));
            own.map(|topic| topic.id).collect()
        }
    })
}
