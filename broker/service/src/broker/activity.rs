//! Message counts over time, by minute or by day.

use jiff::Timestamp;
use rowmq_api::{Kind, Name, Report, ReportQuery, Resolution, Span, Tally};
use rowmq_commit::{Result, Snapshot};
use rowmq_engine::{Millis, timestamp, to_millis};
use rowmq_store::{BacklogHistory, MessageCounts, Period, TopicOrGroupId};

use super::{Broker, Caller, Scope};

/// The topics or the group to get stats for.
#[derive(Clone, Copy)]
pub enum StatsScope<'a> {
    /// All the topics that the caller may see. The backlog is that of the caller's groups.
    All,
    Topic(&'a Name),
    Group(&'a Name),
}

/// The counts of the last minutes, oldest first and without gaps. The last minute is still running.
pub struct Activity {
    pub now: Timestamp,
    pub minutes: Vec<Minute>,
}

/// The counts of one minute.
pub struct Minute {
    pub counts: Tally,
    /// The backlog at the end of the minute.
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

        let times =
            query.from.map_or(Millis(0), to_millis)..query.to.map_or(Millis::NEVER, to_millis);
        let mut report = Report::default();
        report.periods = session
            .list_stats(owners, period, times)
            .await?
            .into_iter()
            .map(|(start, counts)| to_tally(start, counts))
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
        let start = |ago: u16| minute_start(now, ago.into());
        let by_minute = session
            .list_stats(owners.clone(), Period::MINUTE, start(minutes)..Millis::NEVER)
            .await?;
        let owners = match (subject, caller.read_scope(&snapshot.catalog)?) {
            // On a shared topic, the backlog of an application's groups is not that of its topics.
            (StatsScope::All, scope @ (Scope::Member(_) | Scope::Token(_))) => {
                let groups = snapshot.catalog.groups.values();
                let own = groups.filter(|it| scope.includes(&it.spec.application));
                own.map(|group| group.id.into()).collect()
            }
            _ => owners,
        };
        let BacklogHistory { latest: mut backlog, growth } =
            session.get_backlog_history(owners, start(minutes)).await?;
        // Go back from the current backlog, and subtract the growth of each minute.
        let minute = |start| {
            let closing = backlog;
            backlog -= growth.get(&start).unwrap_or(&0);
            let counts = to_tally(start, by_minute.get(&start).copied().unwrap_or_default());
            Minute { counts, backlog: closing.max(0) }
        };
        let mut minutes: Vec<_> = (0..=minutes).map(start).map(minute).collect();
        minutes.reverse();
        Ok(Activity { now: timestamp(now), minutes })
    }
}

/// The start of the minute that is `minutes_ago` before the minute of `now`.
pub(super) fn minute_start(now: Millis, minutes_ago: i64) -> Millis {
    Period::MINUTE.start_of(now) - Span::from_millis(minutes_ago * Period::MINUTE.length.millis())
}

pub(super) fn to_tally(start: Millis, counts: MessageCounts) -> Tally {
    let MessageCounts { published, acked, failed, dead_lettered, expired } = counts;
    Tally::new(
        timestamp(start),
        [published, acked, failed, dead_lettered, expired].map(i64::unsigned_abs),
    )
}

/// Returns the ids under which the counts of `subject` are stored, if the caller may see them.
fn owners(
    caller: &Caller,
    snapshot: &Snapshot,
    subject: StatsScope,
) -> Result<Vec<TopicOrGroupId>> {
    let (catalog, scope) = (&snapshot.catalog, caller.read_scope(&snapshot.catalog)?);
    Ok(match (subject, &scope) {
        (StatsScope::Topic(name), _) => {
            vec![scope.check(catalog, Kind::Topic, name).and(snapshot.topic(name))?.id.into()]
        }
        (StatsScope::Group(name), _) => {
            vec![scope.check(catalog, Kind::Group, name).and(snapshot.group(name))?.id.into()]
        }
        (StatsScope::All, Scope::All) => vec![TopicOrGroupId::ALL],
        (StatsScope::All, _) => {
            let own = catalog.topics.values().filter(|it| scope.includes(&it.spec.application));
            own.map(|topic| topic.id.into()).collect()
        }
    })
}
