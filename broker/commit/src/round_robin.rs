//! Chooses the partitions of one batch's messages.

use std::collections::HashMap;

use rowmq_api::Routing;
use rowmq_engine::route;
use rowmq_store::{PartitionId, Record, Topic, TopicId};

use crate::caches::Caches;

/// The round-robin counters that a batch has used. They are stored only after the commit, so that a
/// batch which starts again skips no partition.
#[derive(Default)]
pub(crate) struct RoundRobin {
    /// For each topic, its counter before the batch and after it.
    counters: HashMap<TopicId, (u64, u64)>,
}

impl RoundRobin {
    /// Under `Hash`, all messages of a batch that have no key go to one partition, so that the
    /// batch locks and writes one log. The next batch takes the next partition.
    pub fn partition_for(
        &mut self,
        caches: &Caches,
        topic: &Topic,
        record: &Record,
    ) -> PartitionId {
        let (routing, partitions) = (topic.spec.routing, topic.spec.partitions);
        if partitions == 1 {
            return topic.partition(0);
        }
        let new = || [caches.round_robin(topic.id); 2].into();
        let (before, after) = self.counters.entry(topic.id).or_insert_with(new);
        *after = 1 + if routing == Routing::Hash { *before } else { *after };
        topic.partition(route(routing, partitions, record.entry().key, *after))
    }

    pub fn store(self, caches: &Caches) {
        self.counters
            .into_iter()
            .for_each(|(topic, (_, after))| caches.set_round_robin(topic, after));
    }
}
