//! Filling one receive from a group's locked cursors.

use rowmq_api::limits;
use rowmq_engine::{
    Disposition, Grant, Granted, LogEntry, Millis, SelectedMessage, SequentialTimeouts,
};
use rowmq_store::{Catalog, Feed, Group, Result};

use crate::{
    batch_tx::BatchTx,
    cursors::FeedCursor,
    group_state::LockedGroupState,
    job::{LeasedMessage, ReceiveRequest},
};

/// A sequential receive has a grant for each topic. After this many bytes it starts no further
/// grant.
const MAX_SEQUENTIAL_BYTES: i64 = 4 << 20;

/// What a receive has got.
#[derive(Default)]
pub(crate) struct Received {
    pub messages: Vec<LeasedMessage>,
    /// Searching on in another batch could find more messages.
    pub unfinished: bool,
}

impl Received {
    const NOTHING_YET: Self = Self { messages: Vec::new(), unfinished: true };
}

/// How much work the receives of one batch may still do. The remaining receives go into the next
/// batch.
pub(crate) struct ReceiveBudget {
    bytes: i64,
    /// How many more grants may skip so many messages that their search is cut short.
    searches: u32,
}

impl Default for ReceiveBudget {
    fn default() -> Self {
        Self { bytes: 32 << 20, searches: 4 }
    }
}

/// What keeps a group's waiting receives from messages that are there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The group's `maxInFlight` or `rateLimit` allows no delivery before this time, unless a
    /// delivery ends.
    pub blocked_until: Millis,
    /// The partitions that are assigned to other consumers stay so until this time, unless a
    /// consumer deregisters.
    pub assigned_until: Millis,
}

impl Default for Limits {
    fn default() -> Self {
        Self { blocked_until: Millis(0), assigned_until: Millis::NEVER }
    }
}

/// What the receives of one group share in a batch.
pub(crate) struct Receiving<'a> {
    pub catalog: &'a Catalog,
    pub group: &'a Group,
    pub locked_state: &'a mut LockedGroupState,
    pub in_flight_elsewhere: i64,
    pub budget: &'a mut ReceiveBudget,
}

impl Receiving<'_> {
    /// Leases messages to `receive`, within the group's limits.
    pub async fn fill(
        &mut self,
        batch: &mut BatchTx<'_>,
        cursors: &mut [FeedCursor<'_>],
        receive: &ReceiveRequest,
    ) -> Result<Received> {
        let spec = &self.group.spec;
        let now = batch.advance_time();
        // Without cursors, the partition assignment has not been read, and there are no messages
        // anyway.
        if !cursors.is_empty() && self.register_unassigned_topics(batch, receive).await? {
            return Ok(Received::NOTHING_YET);
        }
        let by_rate = spec
            .rate_limit
            .map_or(u32::MAX, |it| self.locked_state.state().bucket.available(it, now));
        let mut allowed = self.free_in_flight(cursors).min(by_rate);
        let order = self.cursor_order(batch, cursors, receive);
        if self.group.is_paused() || allowed == 0 || order.is_empty() {
            return Ok(Received::default());
        }
        if self.budget.bytes <= 0 || self.budget.searches == 0 {
            return Ok(Received::NOTHING_YET);
        }
        let shares_a_grant = |one: &usize, next: &usize| {
            !receive.sequential || cursors[*one].feed.topic == cursors[*next].feed.topic
        };
        let runs: Vec<_> = order.chunk_by(shares_a_grant).collect();
        let mut leased = Vec::new();
        let mut unfinished = false;
        let stop_at_budget = self.budget.bytes - MAX_SEQUENTIAL_BYTES;
        for run in runs {
            let Received { messages: more, unfinished: cut_short } =
                self.grant(batch, cursors, run, receive, receive.max.min(allowed)).await?;
            allowed = allowed.saturating_sub(more.len() as u32);
            if leased.is_empty() {
                leased = more
            } else {
                leased.extend(more)
            }
            unfinished |= cut_short;
            if allowed == 0 || self.budget.bytes <= stop_at_budget || self.budget.searches == 0 {
                break;
            }
        }
        Ok(Received { messages: leased, unfinished })
    }

    /// How many more messages the group's `maxInFlight` allows.
    fn free_in_flight(&self, cursors: &[FeedCursor]) -> u32 {
        self.group.spec.max_in_flight.map_or(u32::MAX, |limit| {
            let locked: i64 = cursors.iter().map(|it| it.locked.cursor.progress().in_flight).sum();
            limit.saturating_sub((locked + self.in_flight_elsewhere) as u32)
        })
    }

    /// The limits that the receives so far have reached.
    pub fn limits(&self, cursors: &[FeedCursor], now: Millis) -> Limits {
        let blocked_until = match self.group.spec.rate_limit {
            _ if self.free_in_flight(cursors) == 0 => Millis::NEVER,
            Some(limit) if self.locked_state.state().bucket.available(limit, now) == 0 => {
                self.locked_state.state().bucket.next_token_at(limit)
            }
            _ => Millis(0),
        };
        Limits { blocked_until, assigned_until: self.locked_state.assigned_until() }
    }

    /// Takes up to `max` messages from the cursors that `order` lists.
    async fn grant(
        &mut self,
        batch: &mut BatchTx<'_>,
        cursors: &mut [FeedCursor<'_>],
        order: &[usize],
        receive: &ReceiveRequest,
        max: u32,
    ) -> Result<Received> {
        let spec = &self.group.spec;
        let now = batch.now;
        let deadline = now + receive.lease.unwrap_or(spec.lease);
        let mut grant = Grant::new(receive.consumer.clone(), max, deadline);
        let mut leased = Vec::new();
        grant.set_sequential(receive.sequential);
        let mut dropped = false;
        for &index in order {
            let FeedCursor { feed, locked } = &mut cursors[index];
            let head = locked.head;
            let timeout = self.group.timeout(&feed.topic);
            let sequential_timeout = receive
                .sequential
                .then(|| SequentialTimeouts::new(spec.lease).per_message(timeout));
            grant.set_timeout(sequential_timeout.or(timeout));
            grant.set_max_attempts(self.group.retry(&feed.topic).max_attempts);
            let granted = locked.run(batch, |cursor| cursor.grant(&mut grant, head, now)).await?;
            let pending_messages: Vec<_> = granted.iter().map(|granted| granted.message).collect();
            let mut erased = Vec::new();
            leased.reserve(granted.len());
            for (granted, message) in
                granted.into_iter().zip(locked.messages(batch, &pending_messages).await?)
            {
                self.budget.bytes -= message.record.size() + 256;
                if message.record.is_erased() {
                    erased.push(select(granted));
                    continue;
                }
                leased.push(LeasedMessage {
                    topic: feed.topic.clone(),
                    cursor: locked.id,
                    granted,
                    message,
                });
            }
            if !erased.is_empty() {
                locked
                    .run(batch, |cursor| cursor.dismiss(&erased, &Disposition::Settled, now))
                    .await?;
                dropped = true;
            }
            if grant.is_full() || grant.is_unfinished() {
                break;
            }
        }
        if let Some(limit) = spec.rate_limit {
            self.locked_state.state_mut().bucket.take(limit, leased.len() as u32, now);
        }
        self.budget.searches -= u32::from(grant.is_unfinished());
        Ok(Received { messages: leased, unfinished: grant.is_unfinished() || dropped })
    }

    /// If a receive names a `Serial` topic that is assigned to no consumer, adds the topic to the
    /// consumer's registration. Otherwise the receive would wait for ever. Returns whether a topic
    /// was added; the next batch then assigns its partitions.
    async fn register_unassigned_topics(
        &mut self,
        batch: &mut BatchTx<'_>,
        receive: &ReceiveRequest,
    ) -> Result<bool> {
        let is_unassigned = |feed: &&Feed| {
            feed.is_assigned()
                && receive.topics.contains(&feed.topic)
                && self.locked_state.state().assignment.owner(feed.first_cursor.0).is_none()
        };
        let unassigned: Vec<_> = self.group.feeds_of(None).filter(is_unassigned).collect();
        if unassigned.is_empty() {
            return Ok(false);
        }
        let live = batch.tx.list_consumers(self.group.id, "", limits::PAGE, batch.now).await?;
        let registered = live.into_iter().find(|row| Some(&row.name) == receive.consumer.as_ref());
        let Some(mut row) = registered else { return Ok(false) };
        let missing: Vec<_> =
            unassigned.iter().map(|feed| feed.topic.clone()).filter(|it| !row.wants(it)).collect();
        if missing.is_empty() {
            return Ok(false);
        }
        row.registration.topics.extend(missing);
        batch.tx.upsert_consumer(self.group.id, &row).await?;
        self.locked_state.require_rebalance();
        Ok(true)
    }

    /// The indexes of the cursors that `receive` may take from, in a random order. A topic's chance
    /// to come first is in proportion to its weight, so no topic is starved.
    fn cursor_order(
        &self,
        batch: &BatchTx,
        cursors: &[FeedCursor],
        receive: &ReceiveRequest,
    ) -> Vec<usize> {
        let is_open = |FeedCursor { feed, locked }: &FeedCursor| {
            receive.wants(feed)
                && (!feed.is_assigned()
                    || self.locked_state.state().assignment.owner(locked.id.0)
                        == receive.consumer.as_ref())
        };
        let mut open: Vec<_> =
            (0..cursors.len()).filter(|index| is_open(&cursors[*index])).collect();
        if open.len() < 2 {
            return open;
        }
        let mut topics = Vec::new();
        for topic in
            open.chunk_by_mut(|one, next| cursors[*one].feed.topic == cursors[*next].feed.topic)
        {
            topic.sort_by_key(|index| batch.cursor_order.rank(cursors[*index].locked.id));
            let weight = self
                .catalog
                .topics
                .get(&cursors[topic[0]].feed.topic)
                .map_or(1, |it| it.spec.weight());
            // Draw an exponentially distributed number with the weight as its rate. The chance that
            // a topic draws the smallest number is then in proportion to its weight.
            topics.push((-rand::random::<f64>().ln() / f64::from(weight), topic));
        }
        topics.sort_by(|(one, _), (other, _)| one.total_cmp(other));
        topics.into_iter().flat_map(|(_, topic)| topic.iter().copied()).collect()
    }
}

/// Selects a granted message. The key comes from the grant, because an erased record has lost its
/// key.
fn select(Granted { message, key, .. }: Granted) -> SelectedMessage {
    let entry = LogEntry { size: message.size, key, limits: message.limits, filtered_out: false };
    SelectedMessage { offset: message.offset, entry, replayed: message.replayed }
}
