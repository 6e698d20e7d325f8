//! Filling one receive from a group's locked cursors.

use rowmq_engine::Grant;
use rowmq_store::{Catalog, Feed, Group, GroupState, Result};

use super::{
    cursors::Locked,
    job::{Leased, Poll},
    round::Round,
};

/// A locked cursor, with the feed that it belongs to.
pub(super) type Own<'c> = (&'c Feed, &'c mut Locked);

/// What a round's receives may do before the rest are left to the next round.
pub(super) struct Effort {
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
pub(super) struct Receiving<'a> {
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
        let (spec, now) = (&self.group.spec, round.now);
        let in_flight: i64 =
            cursors.iter().map(|(_, locked)| locked.cursor.progress().in_flight).sum();
        let limits = [
            spec.max_in_flight.map(|limit| limit.saturating_sub(in_flight as u32)),
            spec.rate_limit.map(|limit| self.state.bucket.available(limit, now)),
        ];
        let max = limits.into_iter().flatten().fold(poll.max, u32::min);
        let order = self.order(cursors, poll);
        if spec.paused || max == 0 || order.is_empty() {
            return Ok((Vec::new(), false));
        }
        if self.effort.bytes <= 0 || self.effort.searches == 0 {
            return Ok((Vec::new(), true));
        }
        let deadline = now + poll.lease.unwrap_or(spec.lease).millis();
        let (mut grant, mut leased) =
            (Grant::new(poll.consumer.clone(), max, deadline), Vec::new());
        for index in order {
            let (feed, locked) = &mut cursors[index];
            let head = locked.head;
            grant.set_timeout(self.group.timeout(&feed.topic));
            let granted = locked.run(round, |cursor| cursor.grant(&mut grant, head, now)).await?;
            let tickets: Vec<_> = granted.iter().map(|granted| granted.ticket).collect();
            for (granted, message) in
                granted.into_iter().zip(locked.messages(round, &tickets).await?)
            {
                self.effort.bytes -= message.record.size() + 256;
                leased.push(Leased {
                    topic: feed.topic.clone(),
                    cursor: locked.id,
                    granted,
                    message,
                });
            }
            if grant.is_full() || grant.is_unfinished() {
                break;
            }
        }
        if let Some(limit) = spec.rate_limit {
            self.state.bucket.take(limit, leased.len() as u32, now);
        }
        self.effort.searches -= u32::from(grant.is_unfinished());
        Ok((leased, grant.is_unfinished()))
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
