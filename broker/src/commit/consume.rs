//! A round's work for groups: first all that gives messages back, then the receives.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use rowmq_api::{Invalid, MessageId, Mode, Name, Problem};
use rowmq_engine::{Millis, Offset, Verdict};
use rowmq_store::{Catalog, CursorId, Group, PartitionId, Result, Survey};

use super::{
    cursors::{Cursors, Locked, Rules, Wanted},
    group_state::Shared,
    job::{Claim, Job, Next, Outcome, Poll, Target, Work},
    presence::Heard,
    publication::Occasion,
    publish::{Publishing, stale_receipt},
    receive::{Effort, Own, Receiving},
    round::{Round, catalog_changed},
};
use crate::storage::Snapshot;

/// The dead letters that one job revives.
const REPLAY_STEP: usize = 1000;

/// One group's jobs in the round.
struct Visit<'a> {
    catalog: &'a Catalog,
    group: &'a Arc<Group>,
    /// Each with its place among the round's jobs.
    jobs: Vec<(usize, &'a Job)>,
}

pub(super) struct Consuming<'a> {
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

    /// Looks at the cursors without locking them, so that an empty receive holds up nobody.
    pub async fn survey(&mut self, round: &mut Round<'_>) -> Result<()> {
        let looks_around = |(_, job): &(usize, &Job)| {
            !matches!(job.work, Work::Settle { .. } | Work::Publish(_) | Work::Replay { .. })
        };
        let visits = self.visits.iter().filter(|visit| visit.jobs.iter().any(looks_around));
        let ids: Vec<_> = visits.flat_map(|visit| visit.group.cursors()).collect();
        let count = ids.len();
        self.surveys = round.tx.survey(ids).await?.into_iter().map(|it| (it.cursor, it)).collect();
        if self.surveys.len() == count { Ok(()) } else { Err(catalog_changed()) }
    }

    pub fn partitions_with_due_messages(&self, now: Millis) -> impl Iterator<Item = PartitionId> {
        self.surveys.values().filter(move |it| it.delayed_due_at <= now).map(|it| it.partition)
    }

    pub async fn apply(
        self,
        round: &mut Round<'_>,
        publishing: &mut Publishing<'_>,
    ) -> Result<Cursors> {
        let mut wanted = BTreeMap::new();
        for visit in &self.visits {
            visit.choose_cursors(round, &self.surveys, &mut wanted)?;
        }
        let mut cursors = Cursors::lock(round, wanted).await?;
        publishing.recall_acks(round).await?;
        let mut effort = Effort::default();
        for visit in &self.visits {
            visit.forward(round, &mut cursors, publishing).await?;
            visit.run(round, &mut cursors, &mut effort).await?;
        }
        Ok(cursors)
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

pub(crate) fn check_subscribed(group: &Group, topics: &[Name]) -> Result<(), Invalid> {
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

/// The receipts that a job applies a verdict to.
fn settlement(job: &Job) -> Option<(&[Claim], &Verdict)> {
    match &job.work {
        Work::Settle { claims, verdict } => Some((claims, verdict)),
        Work::Receive(poll) if !job.has_waited() => Some((&poll.acks, &Verdict::ACK)),
        _ => None,
    }
}

/// The same, for an ack that carries publishes.
fn forwarding(job: &Job) -> Option<(&[Claim], &Verdict)> {
    let Work::Publish(publication) = &job.work else { return None };
    let Occasion::Ack { claims, verdict } = &publication.occasion else { return None };
    Some((claims, verdict))
}

impl Visit<'_> {
    fn polls(&self) -> impl Iterator<Item = &Poll> {
        self.jobs.iter().filter_map(|(_, job)| job.poll())
    }

    fn choose_cursors(
        &self,
        round: &Round,
        surveys: &BTreeMap<CursorId, Survey>,
        wanted: &mut BTreeMap<CursorId, Wanted>,
    ) -> Result<()> {
        let spec = &self.group.spec;
        let mut named: Vec<CursorId> = Vec::new();
        for (_, job) in &self.jobs {
            named.extend(
                settlement(job)
                    .or(forwarding(job))
                    .iter()
                    .flat_map(|(claims, _)| *claims)
                    .map(|claim| claim.cursor),
            );
            if let Work::Replay { cursor, .. } = job.work {
                named.push(cursor);
            }
        }
        named.sort_unstable();
        let leaving = self.jobs.iter().any(|(_, job)| matches!(job.work, Work::Leave(_)));
        for feed in &self.group.feeds {
            let receiving = !spec.paused && self.polls().any(|poll| poll.wants(feed));
            // A limit on the whole group can be kept only by one who holds all of its cursors.
            let limited =
                spec.max_in_flight.is_some() && !spec.paused && self.polls().next().is_some();
            for id in feed.cursors() {
                let survey = surveys.get(&id);
                let locked_head =
                    round.logs.partition(feed.partition_of(id)).map(|partition| partition.head);
                let head = locked_head.or(survey.map(|survey| survey.head)).unwrap_or_default();
                let needed = survey.is_some_and(|Survey { progress, .. }| {
                    (receiving && progress.has_work(head, round.now))
                        || (leaving && progress.in_flight > 0)
                        || progress.lapse_at <= round.now
                });
                if needed || limited || named.binary_search(&id).is_ok() {
                    wanted.insert(
                        id,
                        Wanted { rules: Rules::of(self.catalog, self.group, feed)?, head },
                    );
                }
            }
        }
        Ok(())
    }

    /// Applies the acks that carry publishes. Only an ack that ends every one of its deliveries
    /// itself may publish: one that was acked before may have published then.
    async fn forward(
        &self,
        round: &mut Round<'_>,
        all: &mut Cursors,
        publishing: &mut Publishing<'_>,
    ) -> Result<()> {
        let acked = |cursors: &[Own]| -> i64 {
            cursors.iter().map(|(_, locked)| locked.cursor.progress().totals.acked).sum()
        };
        for &(index, job) in &self.jobs {
            let Some((claims, verdict)) = forwarding(job) else { continue };
            let Some(admitted) = publishing.admit(round, index) else { continue };
            let mut cursors = self.own(all);
            let before = acked(&cursors);
            self.settle(round, &mut cursors, claims, verdict, &mut Heard::default()).await?;
            match acked(&cursors) - before {
                0 => round.outcomes[index].refuse(stale_receipt()),
                ended if ended == claims.len() as i64 => publishing.accept(round, admitted),
                _ => return Err(round.spoil(index)),
            }
        }
        Ok(())
    }

    async fn run(
        &self,
        round: &mut Round<'_>,
        all: &mut Cursors,
        effort: &mut Effort,
    ) -> Result<()> {
        let mut cursors = self.own(all);
        let mut heard = Heard::default();
        for &(index, job) in &self.jobs {
            if let Some((claims, verdict)) = settlement(job) {
                round.outcomes[index].answer.stale =
                    self.settle(round, &mut cursors, claims, verdict, &mut heard).await?;
            }
            match &job.work {
                Work::Receive(poll) => {
                    heard.add(poll.consumer.as_ref(), (!job.has_waited()).then_some(&poll.topics))
                }
                Work::Leave(consumer) => self.leave(round, &mut cursors, consumer).await?,
                Work::Replay { cursor, after, ids } => {
                    if let Some((_, locked)) = find(&mut cursors, *cursor) {
                        round.outcomes[index].answer.replayed =
                            replay(round, locked, *after, ids.as_deref()).await?;
                    }
                }
                _ => {}
            }
        }
        let now = round.now;
        for (feed, locked) in &mut cursors {
            if locked.cursor.progress().lapse_at <= now {
                locked
                    .run(round, |cursor| cursor.lapse(self.group.retry(&feed.topic), now))
                    .await?;
            }
        }

        let present = heard.renew(round, self.group.id).await?;
        self.serve(round, &mut cursors, &present, effort).await
    }

    /// Gives each receive its messages, or says what it is to do next.
    async fn serve(
        &self,
        round: &mut Round<'_>,
        cursors: &mut [Own<'_>],
        present: &HashMap<Name, Duration>,
        effort: &mut Effort,
    ) -> Result<()> {
        let (catalog, group) = (self.catalog, self.group);
        let mut shared = Shared::unused();
        if !cursors.is_empty() && self.polls().next().is_some() {
            shared = Shared::lock(&mut round.tx, group, round.now).await?;
        }
        let mut receiving = Receiving { catalog, group, state: &mut shared.state, effort };
        for &(index, job) in &self.jobs {
            let Some(poll) = job.poll() else { continue };
            let renew_within = poll.consumer.as_ref().and_then(|name| present.get(name)).copied();
            if job.is_abandoned() || (poll.consumer.is_some() && renew_within.is_none()) {
                continue;
            }
            if group.broadcasts_any(|topic| poll.names(topic))
                && poll.consumer.as_ref().is_some_and(|name| !group.members.contains(name))
            {
                round.outcomes[index].answer.must_join = true;
                continue;
            }
            let (messages, unfinished) = receiving.fill(round, cursors, poll).await?;
            let Outcome { answer, next } = &mut round.outcomes[index];
            match (messages.is_empty(), unfinished) {
                (false, _) => {
                    (answer.messages, answer.lease) =
                        (messages, poll.lease.or(Some(group.spec.lease)))
                }
                (true, true) => *next = Next::Search,
                (true, false) => *next = Next::Wait { renew_within },
            }
        }
        shared.save(&mut round.tx, group).await
    }

    /// This group's locked cursors, by id.
    fn own<'c>(&'c self, all: &'c mut Cursors) -> Vec<Own<'c>> {
        let mine = all.0.values_mut().filter(|locked| locked.group_id == self.group.id);
        mine.filter_map(|locked| Some((self.group.feed_of(locked.id)?, locked))).collect()
    }

    /// Returns the claims that are stale.
    async fn settle(
        &self,
        round: &mut Round<'_>,
        cursors: &mut [Own<'_>],
        claims: &[Claim],
        verdict: &Verdict,
        heard: &mut Heard,
    ) -> Result<Vec<Claim>> {
        let (now, mut stale) = (round.now, Vec::new());
        let mut claims = claims.to_vec();
        claims.sort_by_key(|claim| claim.cursor);
        let runs: Vec<_> = claims.chunk_by(|one, next| one.cursor == next.cursor).collect();
        for run in runs {
            let Some((feed, locked)) = find(cursors, run[0].cursor) else {
                stale.extend(run);
                continue;
            };
            let handles: Vec<_> = run.iter().map(|claim| claim.handle).collect();
            let late = locked
                .run(round, |cursor| {
                    cursor.settle(&handles, verdict, self.group.retry(&feed.topic), now)
                })
                .await?;
            stale.extend(late.into_iter().map(|handle| Claim { cursor: locked.id, handle }));
            if matches!(verdict, Verdict::Extend { .. }) {
                handles
                    .iter()
                    .for_each(|handle| heard.add(locked.cursor.consumer_of(*handle), Some(&[])));
            }
        }
        Ok(stale)
    }

    async fn leave(
        &self,
        round: &mut Round<'_>,
        cursors: &mut [Own<'_>],
        consumer: &Name,
    ) -> Result<()> {
        let now = round.now;
        for (feed, locked) in cursors {
            let held = locked.run(round, |cursor| cursor.held_by(consumer)).await?;
            locked
                .run(round, |cursor| {
                    cursor.settle(&held, &Verdict::Release, self.group.retry(&feed.topic), now)
                })
                .await?;
        }
        round.tx.deregister(self.group.id, consumer).await
    }
}

fn find<'a, 'c>(cursors: &'a mut [Own<'c>], id: CursorId) -> Option<&'a mut Own<'c>> {
    let index = cursors.binary_search_by_key(&id, |(_, locked)| locked.id).ok()?;
    cursors.get_mut(index)
}

async fn replay(
    round: &mut Round<'_>,
    locked: &mut Locked,
    after: Offset,
    ids: Option<&[MessageId]>,
) -> Result<Vec<Offset>> {
    let dead = round.tx.dead_letters(locked.id, after, ids, REPLAY_STEP).await?;
    let entries = dead.iter().map(|dead| Ok((dead.offset, dead.message.entry(None)?)));
    let entries = entries.collect::<Result<Vec<_>>>()?;
    let now = round.now;
    locked.run(round, |cursor| cursor.replay(&entries, now)).await?;
    round.tx.revive(locked.id, &dead).await?;
    Ok(dead.iter().map(|dead| dead.offset).collect())
}
