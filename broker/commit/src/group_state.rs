//! What a group shares across all its cursors: who has which partition, and its rate limit.
//! Only groups that use either have such a row.

use rowmq_api::{Name, limits};
use rowmq_engine::Millis;
use rowmq_store::{Group, GroupState, Result, Session};

/// A group's state, locked and up to date with its live consumers.
pub struct Shared {
    pub state: GroupState,
    stored: GroupState,
}

impl Shared {
    pub async fn lock(tx: &mut Session, group: &Group, now: Millis) -> Result<Self> {
        let shared = || group.feeds.iter().filter(|feed| feed.is_shared_out());
        if group.spec.rate_limit.is_none() && shared().next().is_none() {
            return Ok(Self::unused());
        }
        let stored = tx.lock_group_state(group.id).await?;
        let mut state = stored.clone();
        state.bucket.rewind_to(now);
        if shared().next().is_some() {
            let live = tx.consumers(group.id, "", limits::PAGE, now).await?;
            let takers = |topic: &Name| -> Vec<Name> {
                live.iter()
                    .filter(|consumer| consumer.wants(topic))
                    .map(|it| it.name.clone())
                    .collect()
            };
            let feeds: Vec<_> = shared().map(|feed| (feed, takers(&feed.topic))).collect();
            let partitions =
                feeds.iter().flat_map(|(feed, takers)| feed.cursors().map(|id| (id, &takers[..])));
            state.shares.rebalance(&partitions.collect::<Vec<_>>());
        }
        Ok(Self { state, stored })
    }

    pub fn unused() -> Self {
        Self { state: GroupState::default(), stored: GroupState::default() }
    }

    pub async fn save(&self, tx: &mut Session, group: &Group) -> Result<()> {
        if self.state != self.stored {
            tx.save_group_state(group.id, &self.state).await?;
        }
        Ok(())
    }
}
