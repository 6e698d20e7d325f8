//! After a topic's `ttl` has changed, moves the retries that wait in its groups to their new expiry.
//!
//! No message is delivered or dropped by its old expiry even without this. It only keeps a retry
//! that has now expired from holding up its key for the rest of its wait.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use rowmq_api::{Code, Name, Span};
use rowmq_commit::{Result, Target, Work};
use rowmq_engine::LaneId;
use rowmq_store::{Catalog, CursorId};
use tokio::sync::Mutex;

use super::{Chore, Pace};
use crate::broker::Broker;

#[derive(Default)]
pub(super) struct TtlChanges(Mutex<State>);

#[derive(Default)]
struct State {
    revision: i64,
    /// By the id of the topic, as of `revision`.
    ttls: HashMap<i64, Option<Span>>,
    /// Each cursor that is left, with its group and the last lane that has been updated.
    pending: VecDeque<(Name, CursorId, LaneId)>,
}

impl State {
    /// The cursors of the topics whose `ttl` differs from the last catalog's, with their groups. A
    /// topic that is seen for the first time may have got its `ttl` just before.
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
        for survey in broker.storage.store.read().await?.survey(ids).await? {
            let group = changed.remove(&survey.cursor).filter(|_| survey.progress.retrying > 0);
            self.pending.extend(group.map(|group| (group, survey.cursor, LaneId::BEFORE_ALL)));
        }
        self.ttls = catalog.topics.values().map(|topic| (topic.id, topic.spec.ttl)).collect();
        self.revision = catalog.revision;
        Ok(())
    }
}

impl Chore for TtlChanges {
    const NAME: &str = "ttl";
    const PAUSE: Duration = Duration::from_millis(500);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        // Other chores keep this catalog fresh, so an idle broker runs no statement here.
        let (mut state, catalog) = (self.0.lock().await, broker.storage.cached_catalog());
        if state.revision != catalog.revision {
            state.queue_changes(broker, &catalog).await?;
        }
        let Some((group, cursor, after)) = state.pending.pop_front() else { return Ok(Pace::Rest) };
        let work = Work::UpdateExpiries { cursor, after };
        match broker.dispatcher.submit(Target::Group(group.clone()), work).await {
            Ok(answer) => state.pending.extend(answer.last_lane.map(|last| (group, cursor, last))),
            Err(problem) if problem.code == Code::NotFound => {}
            Err(problem) => {
                state.pending.push_back((group, cursor, after));
                return Err(problem.into());
            }
        }
        Ok(Pace::Hurry)
    }
}
