//! The groups of each topic, so that the cost of a publish does not grow with the number of
//! unrelated groups.

use std::sync::Arc;

use rowmq_api::Name;
use rowmq_store::{Catalog, TopicId};

#[derive(Default)]
pub(crate) struct SubscriberIndex {
    pub catalog: Arc<Catalog>,
}

impl SubscriberIndex {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        Self { catalog }
    }

    pub fn of(&self, topic: TopicId) -> &[Name] {
        let topic = self.catalog.topic_with_id(topic);
        topic.map_or(&[], |topic| self.catalog.subscriber_names(&topic.name))
    }
}
