//! Updates the expiry of waiting retries after a topic's `ttl` has changed.
//!
//! Even without this job, no message is delivered or dropped by its old expiry. The job only keeps
//! a retry that has expired from blocking its key for the rest of its backoff.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use rowmq_api::{Code, Name, Span};
use rowmq_commit::{Result, Target, Work};
use rowmq_engine::LaneId;
use rowmq_store::{Catalog, CursorId, TopicId};
use tokio::sync::Mutex;

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

/// Only the job's own task uses the state. The mutex is an async one because a step holds it across
/// statements.
#[derive(Default)]
pub(super) struct TtlUpdate(Mutex<State>);

#[derive(Default)]
struct State {
    /// The revision of the catalog that was last compared.
    revision: i64,
    /// The `ttl` of each topic at `revision`.
    ttls: HashMap<TopicId, Option<Span>>,
    /// The cursors that are still to be updated, each with its group and its last updated lane.
    pending: VecDeque<(Name, CursorId, LaneId)>,
}

impl State {
    /// Returns the cursors, with their groups, of the topics whose `ttl` has changed since
    /// `revision`. A topic that is seen for the first time counts as changed if it has a `ttl`,
    /// because the `ttl` may have just been set.
    fn changed_cursors(&self, catalog: &Catalog) -> HashMap<CursorId, Name> {
        let has_changed = |name: &Name| {
            let topic = catalog.topics.get(name);
            topic.is_some_and(|it| self.ttls.get(&it.id).copied().flatten() != it.spec.ttl)
        };
        let mut cursors = HashMap::new();
        for group in catalog.groups.values() {
            for feed in group.feeds.iter().filter(|feed| has_changed(&feed.topic)) {
                cursors.extend(feed.cursors().map(|id| (id, group.name.clone())));
            }
        }
        cursors
    }

    async fn queue_changes(&mut self, broker: &Broker, catalog: &Catalog) -> Result<()> {
        let mut changed = self.changed_cursors(catalog);
        self.pending.retain(|(_, cursor, _)| !changed.contains_key(cursor));
        let ids = changed.keys().copied().collect();
        for snapshot in broker.storage.store.read().await?.list_cursor_snapshots(ids).await? {
            let group = changed.remove(&snapshot.cursor).filter(|_| snapshot.progress.retrying > 0);
            self.pending.extend(group.map(|group| (group, snapshot.cursor, LaneId::BEFORE_ALL)));
        }
        self.ttls = catalog.topics.values().map(|topic| (topic.id, topic.spec.ttl)).collect();
        self.revision = catalog.revision;
        Ok(())
    }
}

impl BackgroundJob for TtlUpdate {
    const NAME: &str = "ttl";
    const INTERVAL: Duration = Duration::from_millis(500);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        // Other jobs keep the cached catalog fresh, so an idle broker runs no statement here.
        let (mut state, catalog) = (self.0.lock().await, broker.storage.cached_catalog());
        if state.revision != catalog.revision {
            state.queue_changes(broker, &catalog).await?;
        }
        let Some((group, cursor, after)) = state.pending.pop_front() else {
            return Ok(NextStep::AfterInterval);
        };
        let work = Work::UpdateExpiries { cursor, after };
        match broker.dispatcher.submit(Target::Group(group.clone()), work).await {
            Ok(result) => state.pending.extend(result.last_lane.map(|last| (group, cursor, last))),
            Err(problem) if problem.code == Code::NotFound => {}
            Err(problem) => {
                state.pending.push_back((group, cursor, after));
                return Err(problem.into());
            }
        }
        Ok(NextStep::Immediately)
    }
}
