//! `Topic` and `ArchivePolicy`.

use rowmq_api::{
    Archive, Invalid, Name, TopicSpec,
    resource::{ClusterRef, Placement, PolicyRef, TopicResource},
};

use super::{
    broker_resource::{BrokerResource, BrokerResourceFields},
    topic_or_group::{TopicOrGroup, define_topic_or_group},
};
use crate::{
    kinds::{Definition, Kind},
    status::NoFields,
};

impl Kind for TopicResource {
    const KIND: &str = "Topic";
    const PLURAL: &str = "topics";

    type Fields = BrokerResourceFields;
    type Stats = NoFields;

    fn define(definition: Definition) -> Definition {
        define_topic_or_group(definition)
            .about("A RowMQ topic: a named log that producers publish to.")
            .immutable("partitions", "another count would reorder keys, so create another topic")
            .exclusive("archivePolicyRef", "archive")
            .column("Partitions", "integer", ".spec.partitions")
            .wide_column("Archive Policy", "string", ".spec.archivePolicyRef.name")
    }
}

impl BrokerResource for TopicResource {
    const STORED_AS: rowmq_api::Kind = rowmq_api::Kind::Topic;
    type Stored = TopicSpec;

    fn cluster_ref(&self) -> &ClusterRef {
        &self.placement.cluster_ref
    }

    fn name_in_broker(&self, _: &str, own_name: &str) -> Result<Name, Invalid> {
        self.placement.broker_name(own_name)
    }
}

impl TopicOrGroup for TopicResource {
    type Policy = Archive;

    fn placement(&self) -> &Placement {
        &self.placement
    }

    fn policy_ref(&self) -> Option<&PolicyRef> {
        self.archive_policy_ref.as_ref()
    }

    fn to_stored(&self, policy: Option<Archive>) -> TopicSpec {
        self.resolve(policy)
    }
}

impl Kind for Archive {
    const KIND: &str = "ArchivePolicy";
    const PLURAL: &str = "archivepolicies";

    type Fields = NoFields;
    type Stats = NoFields;

    fn define(definition: Definition) -> Definition {
        definition.about("How long the Topics that refer to it keep consumed messages.").column(
            "Retention",
            "string",
            ".spec.retention",
        )
    }
}
