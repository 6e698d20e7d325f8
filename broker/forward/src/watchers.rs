//! The accepting side of a link: the groups that wait on the peer, and which of them to wake.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use rowmq_api::Name;
use rowmq_commit::{PublishKind, Target, Work};
use tokio::sync::Notify;

use crate::{link::MAX_WATCHED_GROUPS, wire::Response};

/// What one peer wants to be woken for.
#[derive(Default)]
pub(crate) struct Watcher {
    state: Mutex<State>,
    has_news: Notify,
}

#[derive(Default)]
struct State {
    topics_of_group: HashMap<Name, Vec<Name>>,
    groups_of_topic: HashMap<Name, HashSet<Name>>,
    /// The watched topics and groups that have had a commit since the last wake-up.
    changed_topics: HashSet<Name>,
    changed_groups: HashSet<Name>,
    /// A commit has appended to topics that are not known here.
    must_poll: bool,
}

impl Watcher {
    pub fn watch(&self, group: Name, topics: Vec<Name>) {
        self.unwatch(&group);
        let mut state = self.state.lock();
        if state.topics_of_group.len() < MAX_WATCHED_GROUPS {
            for topic in &topics {
                state.groups_of_topic.entry(topic.clone()).or_default().insert(group.clone());
            }
            state.topics_of_group.insert(group, topics);
        }
    }

    pub fn unwatch(&self, group: &Name) {
        let State { topics_of_group, groups_of_topic, .. } = &mut *self.state.lock();
        for topic in topics_of_group.remove(group).unwrap_or_default() {
            if let Some(groups) = groups_of_topic.get_mut(&topic)
                && groups.remove(group)
                && groups.is_empty()
            {
                groups_of_topic.remove(&topic);
            }
        }
    }

    /// Notes a committed job, if it may have made messages ready for a watched group.
    pub fn note_commit(&self, target: &Target, work: &Work) {
        let state = &mut *self.state.lock();
        if state.topics_of_group.is_empty() {
            return;
        }
        let mut is_news = false;
        match work {
            Work::Receive(receive) if receive.acks.is_empty() => return,
            Work::Publish(it) if !matches!(it.kind, PublishKind::Prepare(_)) => {
                let topics = it.topics.iter().map(|topic| &topic.name);
                for topic in topics.filter(|topic| state.groups_of_topic.contains_key(*topic)) {
                    is_news |= state.changed_topics.insert(topic.clone());
                }
            }
            Work::ResolveTransaction { commit: true, .. } => {
                (state.must_poll, is_news) = (true, true)
            }
            _ => {}
        }
        if let Target::Group(group) = target
            && state.topics_of_group.contains_key(group)
        {
            is_news |= state.changed_groups.insert(group.clone());
        }
        if is_news {
            self.has_news.notify_one();
        }
    }

    /// Waits for commits, and returns the frames that report them. It is safe to cancel.
    pub async fn next_wake_ups(&self) -> impl Iterator<Item = Response<'static>> + use<> {
        self.has_news.notified().await;
        let state = &mut *self.state.lock();
        let mut groups = std::mem::take(&mut state.changed_groups);
        for topic in state.changed_topics.drain() {
            groups.extend(state.groups_of_topic.get(&topic).into_iter().flatten().cloned());
        }
        let wake = (!groups.is_empty()).then(|| Response::Wake { groups: Vec::from_iter(groups) });
        wake.into_iter().chain(std::mem::take(&mut state.must_poll).then_some(Response::Poll))
    }
}
