//! One group's jobs in a round: first all that gives messages back, then the receives.

use std::{collections::BTreeMap, sync::Arc};

use rowmq_api::{MessageId, Name};
use rowmq_engine::{NEVER, Offset, Verdict};
use rowmq_store::{Catalog, CursorId, Group, Result, Survey};

use crate::{
    cursors::{Cursors, Locked, Rules, Wanted},
    group_state::Shared,
    job::{Claim, Job, Next, Outcome, Poll, Work},
    presence::{Heard, Present},
    publication::Occasion,
    publish::{Publishing, stale_receipt},
    receive::{Effort, Own, Receiving},
    round::Round,
    sequential,
};

/// The dead letters that one job revives.
const REPLAY_STEP: usize = 1000;

pub(crate) struct Visit<'a> {
    pub catalog: &'a Catalog,
    pub group: &'a Arc<Group>,
    /// Each with its place among the round's jobs.
    pub jobs: Vec<(usize, &'a Job)>,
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

    /// Whether its jobs are all receives that settle nothing.
    pub fn only_waits(&self) -> bool {
        self.jobs.iter().all(|(_, job)| job.poll().is_some()) && self.named_cursors().is_empty()
    }

    /// The consumers that its receives name.
    pub fn heard(&self) -> Heard {
        let mut heard = Heard::default();
        for (_, job) in &self.jobs {
            if let Some(poll) = job.poll() {
                heard.add(poll.consumer.as_ref(), (!job.has_waited()).then_some(&poll.topics));
            }
        }
        heard
    }

    /// The cursors that its receipts and replays name, ascending.
    pub fn named_cursors(&self) -> Vec<CursorId> {
        let mut named = Vec::new();
        for (_, job) in &self.jobs {
            if let Some((claims, _)) = settlement(job).or(forwarding(job)) {
                let runs = claims.chunk_by(|one, next| one.cursor == next.cursor);
                named.extend(runs.map(|run| run[0].cursor));
            }
            if let Work::Replay { cursor, .. } | Work::UpdateExpiries { cursor, .. } = job.work {
                named.push(cursor);
            }
        }
        named.sort_unstable();
        named
    }

    pub fn choose_cursors(
        &self,
        round: &Round,
        surveys: &BTreeMap<CursorId, Survey>,
        wanted: &mut BTreeMap<CursorId, Wanted>,
    ) -> Result<()> {
        let (spec, named) = (&self.group.spec, self.named_cursors());
        for feed in &self.group.feeds {
            let seeks_leases = self.jobs.iter().any(|(_, job)| match &job.work {
                Work::Report(report) => report.concerns(feed),
                work => matches!(work, Work::Leave(_) | Work::Retire(_)),
            });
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
                        || (seeks_leases && progress.in_flight > 0)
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
    pub async fn forward(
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

    pub async fn run(
        &self,
        round: &mut Round<'_>,
        all: &mut Cursors,
        effort: &mut Effort,
    ) -> Result<()> {
        let mut cursors = self.own(all);
        let mut heard = self.heard();
        for &(index, job) in &self.jobs {
            if let Some((claims, verdict)) = settlement(job) {
                round.outcomes[index].answer.stale =
                    self.settle(round, &mut cursors, claims, verdict, &mut heard).await?;
            }
            match &job.work {
                Work::Leave(consumer) => self.leave(round, &mut cursors, consumer).await?,
                Work::Report(report) => {
                    sequential::report(round, self.group, &mut cursors, report).await?;
                    heard.add(Some(&report.consumer), None);
                }
                Work::Retire(consumer) => {
                    sequential::retire(round, self.group, &mut cursors, consumer).await?
                }
                Work::Replay { cursor, after, ids } => {
                    if let Some((_, locked)) = find(&mut cursors, *cursor) {
                        round.outcomes[index].answer.replayed =
                            replay(round, locked, *after, ids.as_deref()).await?;
                    }
                }
                Work::UpdateExpiries { cursor, after } => {
                    if let Some((_, locked)) = find(&mut cursors, *cursor) {
                        round.outcomes[index].answer.last_lane =
                            locked.update_retry_expiries(round, *after).await?;
                    }
                }
                _ => {}
            }
        }
        // Before the lapses, as this may be the sign of life that prevents some.
        let present = heard.renew(round, self.group.id).await?;
        let now = round.now;
        for (feed, locked) in &mut cursors {
            if locked.cursor.progress().lapse_at <= now {
                sequential::review(round, self.group, feed, locked).await?;
                locked
                    .run(round, |cursor| cursor.lapse(self.group.retry(&feed.topic), now))
                    .await?;
            }
        }
        self.serve(round, &mut cursors, &present, effort).await
    }

    /// Gives each receive its messages, or says what it is to do next.
    pub async fn serve(
        &self,
        round: &mut Round<'_>,
        cursors: &mut [Own<'_>],
        present: &Present,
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
            let renew_at = poll.consumer.as_ref().and_then(|name| present.get(name)).copied();
            if job.is_abandoned() || (poll.consumer.is_some() && renew_at.is_none()) {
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
                (true, false) => *next = Next::Wait { wake_at: renew_at.unwrap_or(NEVER) },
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
