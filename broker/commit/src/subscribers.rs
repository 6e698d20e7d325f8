//! An index from each topic to its groups, so that the cost of a publish does not grow with the
//! number of unrelated groups.

use std::{collections::HashMap, sync::Arc};

use rowmq_api::Name;
use rowmq_store::{Catalog, TopicId};

#[derive(Default)]
pub(crate) struct SubscriberIndex {
    pub catalog: Arc<Catalog>,
    groups: HashMap<TopicId, Vec<Name>>,
}

impl SubscriberIndex {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        let mut groups = HashMap::<_, Vec<_>>::new();
        for group in catalog.groups.values() {
            for feed in &group.feeds {
                let names = groups.entry(feed.topic_id()).or_default();
                // A broadcast has a feed for each member.
                if names.last() != Some(&group.name) {
                    names.push(group.name.clone());
                }
            }
        }
        Self { catalog, groups }
    }

    pub fn of(&self, topic: TopicId) -> &[Name] {
        self.groups.get(&topic).map_or(&[], Vec::as_slice)
    }
}
