//! Filling one receive from a group's locked cursors.

use rowmq_api::limits;
use rowmq_engine::{Fate, Grant, Granted, LogEntry, Patience, Subject};
use rowmq_store::{Catalog, Feed, Group, GroupState, Result};

use crate::{
    cursors::Locked,
    job::{Leased, Poll},
    round::Round,
};

/// A receive that has a grant for each topic starts no further one after this many bytes.
const SEQUENTIAL_BYTES: i64 = 4 << 20;

/// A locked cursor, with the feed that it belongs to.
pub(crate) type Own<'c> = (&'c Feed, &'c mut Locked);

/// What a round's receives may do before the rest are left to the next round.
pub(crate) struct Effort {
    bytes: i64,
    /// Receives that look through many messages and find none that they can take.
    searches: u32,
}

impl Default for Effort {
    fn default() -> Self {
        Self { bytes: 32 << 20, searches: 4 }
    }
}

/// What a group's receives in one round have in common.
pub(crate) struct Receiving<'a> {
    pub catalog: &'a Catalog,
    pub group: &'a Group,
    pub state: &'a mut GroupState,
    pub effort: &'a mut Effort,
}

impl Receiving<'_> {
    /// Returns the messages that `poll` gets, and whether more looking could find some.
    pub async fn fill(
        &mut self,
        round: &mut Round<'_>,
        cursors: &mut [Own<'_>],
        poll: &Poll,
    ) -> Result<(Vec<Leased>, bool)> {
        let (spec, now) = (&self.group.spec, round.advance_time());
        // With no cursors the shares have not been read, and there is nothing to get anyway.
        if !cursors.is_empty() && self.widen_registration(round, poll).await? {
            return Ok((Vec::new(), true));
        }
        let in_flight: i64 =
            cursors.iter().map(|(_, locked)| locked.cursor.progress().in_flight).sum();
        let limits = [
            spec.max_in_flight.map(|limit| limit.saturating_sub(in_flight as u32)),
            spec.rate_limit.map(|limit| self.state.bucket.available(limit, now)),
        ];
        let mut room = limits.into_iter().flatten().min().unwrap_or(u32::MAX);
        let order = self.order(cursors, poll);
        if spec.paused || room == 0 || order.is_empty() {
            return Ok((Vec::new(), false));
        }
        if self.effort.bytes <= 0 || self.effort.searches == 0 {
            return Ok((Vec::new(), true));
        }
        let shares_a_grant = |one: &usize, next: &usize| {
            !poll.sequential || cursors[*one].0.topic == cursors[*next].0.topic
        };
        let runs: Vec<_> = order.chunk_by(shares_a_grant).collect();
        let (mut leased, mut unfinished) = (Vec::new(), false);
        let enough = self.effort.bytes - SEQUENTIAL_BYTES;
        for run in runs {
            let (more, cut_short) =
                self.grant(round, cursors, run, poll, poll.max.min(room)).await?;
            room = room.saturating_sub(more.len() as u32);
            if leased.is_empty() {
                leased = more
            } else {
                leased.extend(more)
            }
            unfinished |= cut_short;
            if room == 0 || self.effort.bytes <= enough || self.effort.searches == 0 {
                break;
            }
        }
        Ok((leased, unfinished))
    }

    /// Takes up to `max` messages from the cursors that `order` lists.
    async fn grant(
        &mut self,
        round: &mut Round<'_>,
        cursors: &mut [Own<'_>],
        order: &[usize],
        poll: &Poll,
        max: u32,
    ) -> Result<(Vec<Leased>, bool)> {
        let (spec, now) = (&self.group.spec, round.now);
        let deadline = now + poll.lease.unwrap_or(spec.lease).millis();
        let (mut grant, mut leased) =
            (Grant::new(poll.consumer.clone(), max, deadline), Vec::new());
        grant.set_sequential(poll.sequential);
        let mut dropped = false;
        for &index in order {
            let (feed, locked) = &mut cursors[index];
            let head = locked.head;
            let timeout = self.group.timeout(&feed.topic);
            let turn = poll.sequential.then(|| Patience::new(spec.lease).turn(timeout));
            grant.set_timeout(turn.or(timeout));
            grant.set_max_attempts(self.group.retry(&feed.topic).max_attempts);
            let granted = locked.run(round, |cursor| cursor.grant(&mut grant, head, now)).await?;
            let tickets: Vec<_> = granted.iter().map(|granted| granted.ticket).collect();
            let mut erased = Vec::new();
            leased.reserve(granted.len());
            for (granted, message) in
                granted.into_iter().zip(locked.messages(round, &tickets).await?)
            {
                self.effort.bytes -= message.record.size() + 256;
                if message.record.is_erased() {
                    erased.push(subject_of(granted));
                    continue;
                }
                leased.push(Leased {
                    topic: feed.topic.clone(),
                    cursor: locked.id,
                    granted,
                    message,
                });
            }
            if !erased.is_empty() {
                locked.run(round, |cursor| cursor.dismiss(&erased, &Fate::Settled, now)).await?;
                dropped = true;
            }
            if grant.is_full() || grant.is_unfinished() {
                break;
            }
        }
        if let Some(limit) = spec.rate_limit {
            self.state.bucket.take(limit, leased.len() as u32, now);
        }
        self.effort.searches -= u32::from(grant.is_unfinished());
        Ok((leased, grant.is_unfinished() || dropped))
    }

    /// A receive that names a `Serial` topic which no consumer has adds it to its consumer's
    /// registration, or it would wait for ever. Says whether it did, for the next round to act on.
    async fn widen_registration(&self, round: &mut Round<'_>, poll: &Poll) -> Result<bool> {
        let is_unowned = |feed: &&Feed| {
            feed.is_shared_out()
                && poll.topics.contains(&feed.topic)
                && self.state.shares.owner(feed.first_cursor).is_none()
        };
        let unowned: Vec<_> = self.group.feeds.iter().filter(is_unowned).collect();
        if unowned.is_empty() {
            return Ok(false);
        }
        let live = round.tx.consumers(self.group.id, "", limits::PAGE, round.now).await?;
        let own = live.into_iter().find(|row| Some(&row.name) == poll.consumer.as_ref());
        let Some(mut row) = own else { return Ok(false) };
        let lacking: Vec<_> =
            unowned.iter().map(|feed| feed.topic.clone()).filter(|it| !row.wants(it)).collect();
        if lacking.is_empty() {
            return Ok(false);
        }
        row.registration.topics.extend(lacking);
        round.tx.register(self.group.id, &row).await?;
        Ok(true)
    }

    /// The cursors that `poll` may take from, in a random order in which a topic comes first in
    /// proportion to its weight. So no topic and no partition is ever starved.
    fn order(&self, cursors: &[Own], poll: &Poll) -> Vec<usize> {
        let is_open = |(feed, locked): &Own| {
            poll.wants(feed)
                && (!feed.is_shared_out()
                    || self.state.shares.owner(locked.id) == poll.consumer.as_ref())
        };
        let mut open: Vec<_> =
            (0..cursors.len()).filter(|index| is_open(&cursors[*index])).collect();
        let mut topics = Vec::new();
        for topic in open.chunk_by_mut(|one, next| cursors[*one].0.topic == cursors[*next].0.topic)
        {
            topic.rotate_left(rand::random_range(..topic.len()));
            let weight = self
                .catalog
                .topics
                .get(&cursors[topic[0]].0.topic)
                .map_or(1, |it| it.spec.weight());
            // A race of exponential waits, which each topic wins in proportion to its rate.
            topics.push((-rand::random::<f64>().ln() / f64::from(weight), topic));
        }
        topics.sort_by(|(one, _), (other, _)| one.total_cmp(other));
        topics.into_iter().flat_map(|(_, topic)| topic.iter().copied()).collect()
    }
}

/// Goes by the grant, because an erased record has lost its key.
fn subject_of(Granted { ticket, key, .. }: Granted) -> Subject {
    let entry = LogEntry { size: ticket.size, key, terms: ticket.terms, unwanted: false };
    Subject { offset: ticket.offset, entry, replayed: ticket.replayed }
}
