//! A round's work for groups: which cursors it looks at and locks, and when its waiting receives
//! are to look again.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use rowmq_api::{Invalid, Mode, Name, Problem};
use rowmq_engine::{Millis, NEVER};
use rowmq_store::{CursorId, Feed, Group, PartitionId, Result, Survey};

use crate::{
    cursors::Cursors,
    job::{Job, Next, Target, Work},
    presence::renew_all,
    publish::Publishing,
    receive::Effort,
    round::{Round, catalog_changed},
    storage::Snapshot,
    visit::Visit,
};

/// How soon a receive looks again when there are messages that it may not take yet.
const RETRY_AFTER: Millis = 20;

pub(crate) struct Consuming<'a> {
    visits: Vec<Visit<'a>>,
    surveys: BTreeMap<CursorId, Survey>,
}

impl<'a> Consuming<'a> {
    /// Refuses the jobs that the catalog rules out.
    pub fn plan(round: &mut Round, snapshot: &'a Snapshot, jobs: &'a [Job]) -> Self {
        let mut visits: Vec<Visit> = Vec::new();
        for (index, job) in jobs.iter().enumerate() {
            let Target::Group(name) = &job.target else { continue };
            let group =
                snapshot.group(name).and_then(|group| check_receive(group, job).map(|()| group));
            match (group, visits.last_mut()) {
                (Err(problem), _) => round.outcomes[index].refuse(problem),
                (Ok(group), Some(visit)) if visit.group.id == group.id => {
                    visit.jobs.push((index, job))
                }
                (Ok(group), _) => visits.push(Visit {
                    catalog: &snapshot.catalog,
                    group,
                    jobs: vec![(index, job)],
                }),
            }
        }
        // Their states are locked in this order.
        visits.sort_by_key(|visit| visit.group.id);
        Self { visits, surveys: BTreeMap::new() }
    }

    /// Looks at the cursors without locking them, so that an empty receive holds up nobody. A busy
    /// cursor needs no look: receipts have it locked, and its partition is among `published_to`.
    pub async fn survey(
        &mut self,
        round: &mut Round<'_>,
        published_to: &BTreeSet<PartitionId>,
    ) -> Result<()> {
        let looks_around = |(_, job): &(usize, &Job)| {
            !matches!(
                job.work,
                Work::Settle { .. }
                    | Work::Publish(_)
                    | Work::Replay { .. }
                    | Work::UpdateExpiries { .. }
            )
        };
        let mut ids = Vec::new();
        for visit in self.visits.iter().filter(|visit| visit.jobs.iter().any(looks_around)) {
            let named = visit.named_cursors();
            for feed in &visit.group.feeds {
                let is_busy = |id: &CursorId| {
                    named.binary_search(id).is_ok()
                        && published_to.contains(&feed.partition_of(*id))
                };
                ids.extend(feed.cursors().filter(|id| !is_busy(id)));
            }
        }
        let count = ids.len();
        self.surveys = round.tx.survey(ids).await?.into_iter().map(|it| (it.cursor, it)).collect();
        if self.surveys.len() == count { Ok(()) } else { Err(catalog_changed()) }
    }

    pub fn partitions_with_due_messages(&self, now: Millis) -> impl Iterator<Item = PartitionId> {
        self.surveys.values().filter(move |it| it.delayed_due_at <= now).map(|it| it.partition)
    }

    pub async fn apply(
        &self,
        round: &mut Round<'_>,
        publishing: &mut Publishing<'_>,
    ) -> Result<Cursors> {
        let mut wanted = BTreeMap::new();
        for visit in &self.visits {
            visit.choose_cursors(round, &self.surveys, &mut wanted)?;
        }
        let mut cursors = Cursors::lock(round, wanted).await?;
        publishing.recall_acks(round).await?;
        let at_work: HashSet<_> = cursors.0.values().map(|locked| locked.group_id).collect();
        let (idle, busy): (Vec<_>, Vec<_>) = (self.visits.iter())
            .partition(|visit| !at_work.contains(&visit.group.id) && visit.only_waits());
        let mut effort = Effort::default();
        let heard = idle.iter().map(|visit| (visit.group.id, visit.heard())).collect();
        for (visit, present) in idle.into_iter().zip(renew_all(round, heard).await?) {
            visit.serve(round, &mut [], &present, &mut effort).await?;
        }
        for visit in busy {
            visit.forward(round, &mut cursors, publishing).await?;
            visit.run(round, &mut cursors, &mut effort).await?;
        }
        Ok(cursors)
    }

    /// Has each waiting receive woken when time gives it work. Call once the cursors are saved.
    pub fn set_alarms(&self, round: &mut Round, cursors: &Cursors) {
        for visit in self.visits.iter().filter(|visit| !visit.group.spec.paused) {
            let is_waiting = |index: usize| matches!(round.outcomes[index].next, Next::Wait { .. });
            let waiting: Vec<_> = visit.jobs.iter().filter(|it| is_waiting(it.0)).collect();
            let polls = || waiting.iter().filter_map(|(_, job)| job.poll());
            let feeds = visit.group.feeds.iter().filter(|feed| polls().any(|it| it.wants(feed)));
            let due_at = feeds.map(|feed| self.due_at(round, cursors, feed)).min().unwrap_or(NEVER);
            let due_at = if due_at > round.now { due_at } else { round.now + RETRY_AFTER };
            for (index, _) in waiting {
                if let Next::Wait { wake_at } = &mut round.outcomes[*index].next {
                    *wake_at = due_at.min(*wake_at);
                }
            }
        }
    }

    /// When `feed` next has something to hand out, as far as this round knows.
    fn due_at(&self, round: &Round, cursors: &Cursors, feed: &Feed) -> Millis {
        let of_cursor = |id| {
            let survey = self.surveys.get(&id);
            let locked = cursors.0.get(&id).map(|locked| locked.cursor.progress());
            let progress = locked.or(survey.map(|survey| &survey.progress))?;
            let log = round.logs.partition(feed.partition_of(id)).map(|it| (it.head, it.due_at));
            let (head, delayed) = log.or(survey.map(|it| (it.head, it.delayed_due_at)))?;
            let next_time = delayed.min(progress.due_at).min(progress.lapse_at);
            Some(if progress.next < head { round.now } else { next_time })
        };
        feed.cursors().filter_map(of_cursor).min().unwrap_or(NEVER)
    }
}

fn check_receive(group: &Group, job: &Job) -> Result<(), Problem> {
    let Some(poll) = job.poll() else { return Ok(()) };
    check_subscribed(group, &poll.topics)?;
    let spec = &group.spec;
    let mut asked = spec.subscriptions.iter().filter(|it| poll.names(&it.topic));
    if poll.consumer.is_none()
        && asked.any(|it| spec.mode_of(it) == Mode::Serial || spec.broadcasts(it))
    {
        let reason =
            "is missing; Serial and broadcast subscriptions deliver only to named consumers";
        return Err(Invalid::new("consumer", reason).into());
    }
    Ok(())
}

pub fn check_subscribed(group: &Group, topics: &[Name]) -> Result<(), Invalid> {
    let stranger =
        topics.iter().enumerate().find(|(_, topic)| group.spec.subscription(topic).is_none());
    stranger.map_or(Ok(()), |(index, topic)| {
        let reason = format!(
            "group {} does not subscribe to {topic}; add it to the group first",
            group.name
        );
        Err(Invalid::new(format!("topics[{index}]"), reason))
    })
}
