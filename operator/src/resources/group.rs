//! `ConsumerGroup` and `RetryPolicy`.

use rowmq_api::{
    GroupSpec, Invalid, Name, Retry, Subscription,
    resource::{ClusterRef, GroupResource, Placement, PolicyRef},
};

use super::{
    broker_resource::{BrokerResource, BrokerResourceFields},
    group_stats::{GroupStatsFields, define_stats_columns},
    topic_or_group::{TopicOrGroup, define_topic_or_group},
};
use crate::{
    kinds::{Definition, Kind},
    status::NoFields,
};

impl Kind for GroupResource {
    const KIND: &str = "ConsumerGroup";
    const PLURAL: &str = "consumergroups";

    type Fields = BrokerResourceFields;
    type Stats = GroupStatsFields;

    fn define(definition: Definition) -> Definition {
        // These rules skip a subscription that overrides the field. The broker checks that case,
        // and its refusal stalls the group.
        let is_kept = |field: &str| {
            format!(
                "self.{field} == oldSelf.{field} || !self.subscriptions.exists(now, \
                 !has(now.{field}) && oldSelf.subscriptions.exists(old, \
                 old.topic == now.topic && !has(old.{field})))"
            )
        };
        let fixed = "cannot change while a subscription remains";
        define_steps(define_stats_columns(define_topic_or_group(definition)), &["retry"])
            .about("A RowMQ consumer group: consumers that share the messages of some topics.")
            .exclusive("retryPolicyRef", "retry")
            .keyed_list("subscriptions", "topic")
            .rule(&[], "mode", &is_kept("mode"), fixed)
            .rule(&[], "broadcast", &is_kept("broadcast"), fixed)
            .rule(&[], "lease", "self.lease.matches('[1-9]')", "must be at least 1ms")
            .column("Mode", "string", ".spec.mode")
            .column("Paused", "boolean", ".spec.paused")
            .column("Paused In Broker", "boolean", ".status.paused")
            .wide_column("Retry Policy", "string", ".spec.retryPolicyRef.name")
    }
}

impl BrokerResource for GroupResource {
    const STORED_AS: rowmq_api::Kind = rowmq_api::Kind::Group;
    type Stored = GroupSpec;

    fn cluster_ref(&self) -> &ClusterRef {
        &self.placement.cluster_ref
    }

    fn name_in_broker(&self, _: &str, own_name: &str) -> Result<Name, Invalid> {
        self.placement.broker_name(own_name)
    }
}

impl TopicOrGroup for GroupResource {
    type Policy = Retry;

    fn placement(&self) -> &Placement {
        &self.placement
    }

    fn policy_ref(&self) -> Option<&PolicyRef> {
        self.retry_policy_ref.as_ref()
    }

    fn to_stored(&self, policy: Option<Retry>) -> GroupSpec {
        self.resolve(policy)
    }

    fn subscriptions(stored: &GroupSpec) -> &[Subscription] {
        &stored.subscriptions
    }
}

impl Kind for Retry {
    const KIND: &str = "RetryPolicy";
    const PLURAL: &str = "retrypolicies";

    type Fields = NoFields;
    type Stats = NoFields;

    fn define(definition: Definition) -> Definition {
        define_steps(definition, &[])
            .about("When the ConsumerGroups that refer to it deliver a failed message again.")
            .column("Strategy", "string", ".spec.strategy")
            .column("Attempts", "integer", ".spec.maxAttempts")
    }
}

/// Adds the rule that the [`Retry`] at `path` has `steps` exactly if its strategy is `Steps`.
fn define_steps(definition: Definition, path: &[&str]) -> Definition {
    let rule = "(self.strategy == 'Steps') == (has(self.steps) && size(self.steps) > 0)";
    definition.rule(path, "steps", rule, "is needed by the Steps strategy, and by no other")
}
