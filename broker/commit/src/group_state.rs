//! The state that all cursors of a group share: the partition assignment, and the token bucket of
//! the rate limit. Only a group that uses either has such a row.

use rowmq_api::{Name, Span, limits};
use rowmq_engine::Millis;
use rowmq_store::{Group, GroupState, Result, Session};

/// How soon to look again at a consumer that is live beyond its `ttl`, as after an outage.
const RECHECK_AFTER: Span = Span::from_millis(250);

/// A group's locked state, with its partitions assigned to the live consumers.
pub struct LockedGroupState {
    pub state: GroupState,
    /// When the first of the live consumers may expire, which would change the assignment.
    pub(crate) assigned_until: Millis,
    stored: GroupState,
}

impl LockedGroupState {
    /// Locks the state, if the group needs any. In the lock order, this comes after the cursors.
    pub async fn lock(tx: &mut Session, group: &Group, now: Millis) -> Result<Self> {
        let assigned_feeds = || group.feeds_of(None).filter(|feed| feed.is_assigned());
        if group.spec.rate_limit.is_none() && assigned_feeds().next().is_none() {
            return Ok(Self::unused());
        }
        let pending = tx.queue_lock_group_state(group.id);
        let live = match assigned_feeds().next() {
            Some(_) => Some(tx.list_consumers(group.id, "", limits::PAGE, now).await?),
            None => None,
        };
        let stored = tx.fetch_group_state(group.id, pending).await?;
        let mut state = stored.clone();
        state.bucket.rewind_to(now);
        let mut assigned_until = Millis::NEVER;
        if let Some(live) = live {
            let expiries = live.iter().map(|it| it.seen_at + it.registration.ttl);
            let later = |expiry| if expiry > now { expiry } else { now + RECHECK_AFTER };
            assigned_until = expiries.map(later).min().unwrap_or(Millis::NEVER);
            let candidates = |topic: &Name| -> Vec<Name> {
                live.iter()
                    .filter(|consumer| consumer.wants(topic))
                    .map(|it| it.name.clone())
                    .collect()
            };
            let feeds: Vec<_> =
                assigned_feeds().map(|feed| (feed, candidates(&feed.topic))).collect();
            let partitions = feeds
                .iter()
                .flat_map(|(feed, candidates)| feed.cursors().map(|id| (id.0, &candidates[..])));
            state.assignment.rebalance(&partitions.collect::<Vec<_>>());
        }
        Ok(Self { state, assigned_until, stored })
    }

    /// An empty state that holds no lock.
    pub fn unused() -> Self {
        let (state, stored) = Default::default();
        Self { state, assigned_until: Millis::NEVER, stored }
    }

    pub async fn save(&self, tx: &mut Session, group: &Group) -> Result<()> {
        if self.state != self.stored {
            tx.upsert_group_state(group.id, &self.state).await?;
        }
        Ok(())
    }
}
