//! Queues the consumers that are joining a broadcast.
//!
//! A join changes the catalog, and such changes run one at a time. Each group's joins wait here, and
//! only the first of them waits for the catalog. So a crowd delays any other change by one
//! transaction at most, and holds one database connection.

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use rowmq_api::{Name, Registration};
use rowmq_store::Group;
use tokio::sync::OwnedMutexGuard;

/// The most joins in one transaction, which keeps the partitions of the group's topics locked.
const JOINS_PER_TURN: usize = 8;

/// Only the waiting requests keep a queue or a join alive, so a dropped request leaves nothing.
#[derive(Default)]
pub struct Joins(Mutex<HashMap<Name, Weak<Queue>>>);

#[derive(Default)]
struct Queue {
    turn: Arc<tokio::sync::Mutex<()>>,
    waiting: Mutex<Vec<Weak<Join>>>,
}

pub struct Join {
    pub consumer: Name,
    pub registration: Registration,
    is_done: AtomicBool,
}

/// While this lives, no other join of the group runs on this broker.
pub struct JoinTurn {
    /// The joins to carry out, sorted by consumer. Each consumer is listed once.
    pub joins: Vec<Arc<Join>>,
    _guard: OwnedMutexGuard<()>,
    _queue: Arc<Queue>,
}

impl Joins {
    /// Waits for a turn that has no joins, for the work that comes before a join.
    pub async fn wait(&self, group: &Name) -> JoinTurn {
        let queue = self.queue(group);
        JoinTurn { joins: Vec::new(), _guard: queue.turn.clone().lock_owned().await, _queue: queue }
    }

    /// Waits for a turn that has this join and some later ones. Returns `None` if an earlier turn
    /// has made the consumer a member.
    pub async fn wait_to_join(
        &self,
        group: &Name,
        consumer: Name,
        registration: Registration,
    ) -> Option<JoinTurn> {
        let own = Arc::new(Join { consumer, registration, is_done: AtomicBool::new(false) });
        let queue = self.queue(group);
        {
            let mut waiting = queue.waiting.lock();
            waiting.retain(|join| join.strong_count() > 0);
            waiting.push(Arc::downgrade(&own));
        }
        let mut turn = self.wait(group).await;
        if own.is_done.load(Relaxed) {
            return None;
        }
        let waiting = queue.waiting.lock();
        let others = waiting.iter().filter_map(Weak::upgrade);
        let others = others.filter(|it| it.consumer != own.consumer && !it.is_done.load(Relaxed));
        turn.joins.extend(others.take(JOINS_PER_TURN - 1));
        turn.joins.push(own);
        turn.joins.sort_by(|one, other| one.consumer.cmp(&other.consumer));
        turn.joins.dedup_by(|one, other| one.consumer == other.consumer);
        Some(turn)
    }

    fn queue(&self, group: &Name) -> Arc<Queue> {
        let mut queues = self.0.lock();
        queues.get(group).and_then(Weak::upgrade).unwrap_or_else(|| {
            let queue = Arc::default();
            queues.retain(|_, queue| queue.strong_count() > 0);
            queues.insert(group.clone(), Arc::downgrade(&queue));
            queue
        })
    }
}

impl JoinTurn {
    /// Ends the turn with the group as it was committed. A join that has not made a member takes a
    /// turn of its own, and so gets its own error.
    pub fn finish(self, group: &Group) {
        for join in self.joins.iter().filter(|join| group.members.contains(&join.consumer)) {
            join.is_done.store(true, Relaxed);
        }
    }
}
