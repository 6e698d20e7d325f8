//! Chooses the partitions of one batch's messages.

use std::collections::HashMap;

use rowmq_api::{Mode, Routing};
use rowmq_engine::route;
use rowmq_store::{Catalog, PartitionId, Record, Topic, TopicId};

use crate::caches::Caches;

/// The round-robin counters that a batch has used. They are stored only after the commit, so that a
/// batch which starts again skips no partition.
#[derive(Default)]
pub(crate) struct RoundRobin {
    counters: HashMap<TopicId, Counter>,
}

struct Counter {
    value: u64,
    /// Whether the counter grows with each message. If not, it grows once for the batch, which then
    /// locks and writes one log for all its messages without a key.
    counts_messages: bool,
}

impl RoundRobin {
    pub fn partition_for(
        &mut self,
        caches: &Caches,
        catalog: &Catalog,
        topic: &Topic,
        record: &Record,
    ) -> PartitionId {
        let (routing, partitions) = (topic.spec.routing, topic.spec.partitions);
        if partitions == 1 {
            return topic.partition(0);
        }
        let counter = self.counters.entry(topic.id).or_insert_with(|| {
            let counts_messages = routing != Routing::Hash || has_serial_group(catalog, topic);
            Counter {
                value: caches.round_robin(topic.id) + u64::from(!counts_messages),
                counts_messages,
            }
        });
        counter.value += u64::from(counter.counts_messages);
        topic.partition(route(routing, partitions, record.entry().key, counter.value))
    }

    pub fn store(self, caches: &Caches) {
        self.counters.into_iter().for_each(|(topic, it)| caches.set_round_robin(topic, it.value));
    }
}

/// A `Serial` group can work on messages at the same time only if they are in different partitions.
fn has_serial_group(catalog: &Catalog, topic: &Topic) -> bool {
    catalog.subscribers(&topic.name).any(|group| {
        let spec = &group.spec;
        spec.subscription(&topic.name).is_some_and(|it| spec.mode_of(it) == Mode::Serial)
    })
}
