//! Learns from deliveries which topic a group follows, so that the group's requests go to that
//! topic's preferred broker. A wrong guess costs only a hop between brokers.

use std::{collections::HashMap, sync::Mutex, time::Duration};

use rowmq_api::affinity::TopicHash;
use tokio::time::Instant;

use crate::brokers::lock;

const MAX_GROUPS: usize = 4096;
/// A topic that has delivered nothing for this long gives way to any other, because the group may
/// no longer subscribe to it.
const TOPIC_TTL: Duration = Duration::from_secs(60);

/// For each group, the topic that it follows and the time of that topic's last delivery.
#[derive(Default)]
pub(crate) struct GroupTopics(Mutex<HashMap<String, (TopicHash, Instant)>>);

impl GroupTopics {
    pub fn get(&self, group: &str) -> Option<TopicHash> {
        lock(&self.0).get(group).map(|(topic, _)| *topic)
    }

    pub fn learn<'a>(&self, group: &str, topics: impl Iterator<Item = &'a str>, now: Instant) {
        let Some(topic) = topics.map(TopicHash::of).min() else { return };
        let mut groups = lock(&self.0);
        if let Some((known, seen_at)) = groups.get_mut(group) {
            if topic <= *known || now - *seen_at >= TOPIC_TTL {
                (*known, *seen_at) = (topic, now);
            }
            return;
        }
        if groups.len() >= MAX_GROUPS {
            groups.clear();
        }
        groups.insert(group.to_owned(), (topic, now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_follows_its_lowest_topic_while_that_delivers() {
        let mut topics = ["a", "b"];
        topics.sort_by_key(|topic| TopicHash::of(topic));
        let ([low, high], groups, now) = (topics, GroupTopics::default(), Instant::now());
        let after = |topic, now| {
            groups.learn("g", [topic].into_iter(), now);
            groups.get("g").unwrap()
        };
        let followed = [(high, now), (low, now), (high, now), (high, now + TOPIC_TTL)];
        assert_eq!(
            followed.map(|(topic, now)| after(topic, now)),
            [high, low, low, high].map(TopicHash::of)
        );
    }
}
