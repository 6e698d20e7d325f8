//! Decides what a namespace may do with the topics and groups of a cluster that several namespaces
//! share.

use rowmq_api::{
    Name, Subscription, TokenSpec,
    resource::{Access, GroupResource, TopicResource},
};

use super::peers::Peers;
use crate::{
    broker::{Inventory, live_manager},
    resources::resource_of,
    status::{Fault, Reason},
};

/// A permission in a topic's `access`: the name of its field, and a function that reads the field.
type Permission = (&'static str, fn(&Access) -> bool);

const PUBLISH: Permission = ("publish", |access| access.publish);
const CONSUME: Permission = ("consume", |access| access.consume);

/// Checks the permissions of one namespace.
pub struct AccessCheck<'a> {
    pub namespace: &'a str,
    pub inventory: &'a Inventory,
    pub topics: &'a Peers<'a, TopicResource>,
}

impl AccessCheck<'_> {
    /// Checks that a group of this namespace may have all these subscriptions.
    pub fn check_subscriptions(&self, subscriptions: &[Subscription]) -> Result<(), Fault> {
        let refusals =
            subscriptions.iter().filter_map(|to| self.check_topic(&to.topic, CONSUME).err());
        most_severe(refusals).map_err(|Fault { reason, message }| {
            let effect = "A group that has subscribed already is paused, and keeps its messages";
            Fault::new(reason, format!("{message}. {effect}"))
        })
    }

    /// Returns the part of a token's scope that may be granted, and the reason if some part may
    /// not.
    pub fn allowed_scope(
        &self,
        publish: &[Name],
        consume: &[Name],
        read: bool,
    ) -> (TokenSpec, Result<(), Fault>) {
        let mut refusals = Vec::new();
        let mut granted = |names: &[Name], check: &dyn Fn(&Name) -> Result<(), Fault>| {
            let allowed = |name: &&Name| check(name).map_err(|why| refusals.push(why)).is_ok();
            names.iter().filter(allowed).cloned().collect()
        };
        let publish = granted(publish, &|topic| self.check_topic(topic, PUBLISH));
        let consume = granted(consume, &|group| self.check_group(group));
        let mut spec = TokenSpec::new(publish, consume);
        spec.read = read && self.check_read().map_err(|why| refusals.push(why)).is_ok();
        (spec, most_severe(refusals.into_iter()))
    }

    /// The broker limits `read` by application, and a resource may name any application. So only the
    /// namespace that has the admin token anyway may use it.
    fn check_read(&self) -> Result<(), Fault> {
        let own = self.topics.cluster.own_namespace();
        if self.namespace == own {
            return Ok(());
        }
        let message = format!(
            "Only an AccessToken in the namespace {own} may have read, which shows the topics and \
             groups of all namespaces. Remove read; consume also allows a group's stats"
        );
        Err(Fault::new(Reason::ACCESS_DENIED, message))
    }

    fn check_topic(&self, topic: &Name, (field, is_given): Permission) -> Result<(), Fault> {
        let recorded = self.inventory.topics.get(topic).and_then(|entry| entry.manager.as_ref());
        let manager = match recorded {
            Some(manager) => manager.name.clone(),
            None => match self.topics.previous_owner(topic) {
                Some(previous_owner) => previous_owner.manager(),
                None => return self.check_unowned_topic(topic),
            },
        };
        let namespace = self.namespace;
        let owner = resource_of::<TopicResource>(&manager).map(|owner| owner.namespace);
        if owner.unwrap_or(self.topics.cluster.own_namespace()) == namespace {
            return Ok(());
        }
        let spec =
            self.topics.find_by_manager(&manager, topic).and_then(|topic| topic.spec.as_ref().ok());
        let mut access = spec.iter().flat_map(|spec| &spec.access);
        if access.any(|entry| entry.covers(namespace) && is_given(entry)) {
            return Ok(());
        }
        let state = if spec.is_some() { "" } else { ", which must be declared again" };
        let message = format!(
            "The topic {topic} belongs to {manager}{state}. Ask its owner to add {{namespace: \
             {namespace}, {field}: true}} to its access"
        );
        Err(Fault::new(Reason::ACCESS_DENIED, message))
    }

    /// Only the cluster's own namespace may use a topic name that has no owner. Such a grant would
    /// give access to the messages of whoever creates the topic later, and that namespace has the
    /// admin token anyway.
    fn check_unowned_topic(&self, topic: &Name) -> Result<(), Fault> {
        if self.namespace == self.topics.cluster.own_namespace() {
            return Ok(());
        }
        let message = format!("No Topic has the name {topic} in this cluster; create one");
        Err(Fault::new(Reason::TOPIC_NOT_FOUND, message))
    }

    fn check_group(&self, group: &Name) -> Result<(), Fault> {
        let entry = self.inventory.groups.get(group);
        let Some((entry, manager)) = entry.zip(entry.and_then(live_manager)) else {
            let message =
                format!("No ConsumerGroup has applied {group}; create one, or see its status");
            return Err(Fault::new(Reason::GROUP_NOT_FOUND, message));
        };
        if resource_of::<GroupResource>(manager)
            .is_none_or(|owner| owner.namespace != self.namespace)
        {
            let message = format!(
                "The group {group} belongs to {manager}. Create a ConsumerGroup in this namespace \
                 and consume as that"
            );
            return Err(Fault::new(Reason::ACCESS_DENIED, message));
        }
        // Check the subscriptions too: a paused group delivers nothing, but its dead letters can be
        // read.
        self.check_subscriptions(&entry.spec.subscriptions)
    }
}

/// Returns the first fault that a user must correct, or else the first fault of any kind.
fn most_severe(refusals: impl Iterator<Item = Fault>) -> Result<(), Fault> {
    refusals.min_by_key(|fault| !fault.reason.is_stalled()).map_or(Ok(()), Err)
}

#[cfg(test)]
mod tests {
    use rowmq_api::{GroupSpec, Named};
    use serde_json::json;

    use super::*;
    use crate::{kinds::Object, topology::fixtures::*};

    const DENIED: Option<Reason> = Some(Reason::ACCESS_DENIED);

    /// Returns how many publish and consume grants a token of `namespace` gets, if it asks for the
    /// topic `orders` and for `bank`'s group that subscribes to `orders`.
    fn grant(
        namespace: &str,
        topic: Entry,
        topics: &[Object<TopicResource>],
    ) -> (usize, usize, Option<Reason>) {
        let group = Named::new(name("audit"), GroupSpec::new([name("orders")]));
        let inventory = Inventory {
            topics: topic.into_iter().map(|entry| (name("orders"), entry)).collect(),
            groups: [(name("audit"), with_manager(group, "ConsumerGroup/bank/audit", false))]
                .into(),
        };
        let cluster = cluster();
        let access_check =
            AccessCheck { namespace, inventory: &inventory, topics: &peers(&cluster, topics) };
        let (scope, allowed) =
            access_check.allowed_scope(&[name("orders")], &[name("audit")], false);
        (scope.publish.len(), scope.consume.len(), allowed.err().map(|fault| fault.reason))
    }

    #[test]
    fn another_namespace_gets_just_what_the_topic_lists() {
        let with = |access| grant("bank", managed("Topic/shop/orders"), &[sharing("shop", access)]);
        assert_eq!(with(json!([])), (0, 0, DENIED));
        assert_eq!(with(json!([{"namespace": "ban", "publish": true}])), (0, 0, DENIED));
        let all = json!({"namespace": "*", "consume": true});
        assert_eq!(with(json!([all])), (0, 1, DENIED));
        assert_eq!(with(json!([all, {"namespace": "bank", "publish": true}])), (1, 1, None));
    }

    #[test]
    fn a_second_topic_with_the_same_name_grants_nothing() {
        let open = json!([{"namespace": "*", "publish": true, "consume": true}]);
        let topics = [sharing("bank", open), applied(orders("shop"))];
        for entry in [managed("Topic/shop/orders"), None, unmanaged()] {
            assert_eq!(grant("bank", entry, &topics), (0, 0, DENIED));
        }
    }

    #[test]
    fn an_orphaned_topic_serves_only_its_own_namespace() {
        assert_eq!(grant("bank", orphaned("Topic/bank/orders"), &[]), (1, 1, None));
        assert_eq!(grant("bank", orphaned("Topic/shop/orders"), &[]), (0, 0, DENIED));
    }

    #[test]
    fn only_the_clusters_owner_gets_read() {
        let inventory = &Inventory { topics: [].into(), groups: [].into() };
        let cluster = cluster();
        for (namespace, expected) in [("infra", (true, None)), ("bank", (false, DENIED))] {
            let access_check = AccessCheck { namespace, inventory, topics: &peers(&cluster, &[]) };
            let (scope, allowed) = access_check.allowed_scope(&[], &[], true);
            assert_eq!((scope.read, allowed.err().map(|fault| fault.reason)), expected);
        }
    }

    #[test]
    fn only_the_clusters_owner_uses_a_name_that_nobody_has() {
        for entry in [None, unmanaged()] {
            assert_eq!(grant("bank", entry.clone(), &[]), (0, 0, Some(Reason::TOPIC_NOT_FOUND)));
            assert_eq!(grant("infra", entry, &[]), (1, 0, DENIED), "the group is not its own");
        }
    }
}
