//! The state that all cursors of a group share: the partition assignment, and the token bucket of
//! the rate limit. Only a group that uses either has such a row.

use rowmq_api::{Name, limits};
use rowmq_engine::Millis;
use rowmq_store::{Group, GroupState, Result, Session};

/// A group's locked state, with its partitions assigned to the live consumers.
pub struct LockedGroupState {
    pub state: GroupState,
    stored: GroupState,
}

impl LockedGroupState {
    /// Locks the state, if the group needs any. In the lock order, this comes after the cursors.
    pub async fn lock(tx: &mut Session, group: &Group, now: Millis) -> Result<Self> {
        let assigned_feeds = || group.feeds.iter().filter(|feed| feed.is_assigned());
        if group.spec.rate_limit.is_none() && assigned_feeds().next().is_none() {
            return Ok(Self::unused());
        }
        let stored = tx.lock_group_state(group.id).await?;
        let mut state = stored.clone();
        state.bucket.rewind_to(now);
        if assigned_feeds().next().is_some() {
            let live = tx.list_consumers(group.id, "", limits::PAGE, now).await?;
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
        Ok(Self { state, stored })
    }

    /// An empty state that holds no lock.
    pub fn unused() -> Self {
        Self { state: GroupState::default(), stored: GroupState::default() }
    }

    pub async fn save(&self, tx: &mut Session, group: &Group) -> Result<()> {
        if self.state != self.stored {
            tx.upsert_group_state(group.id, &self.state).await?;
        }
        Ok(())
    }
}
