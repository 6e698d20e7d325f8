//! An audit compares all of a broker's configuration with the resources that exist.
//!
//! The audit withdraws access, and a resource's reconciler does not, because the resource's owner
//! could stop the reconciler with a pause, an invalid spec or a missing policy. An audit never
//! deletes a message.

use std::{slice, sync::Arc};

use kube::{Api, runtime::reflector::ObjectRef};
use rowmq_api::{
    GroupSpec, Name, Named, TokenSpec,
    resource::{GroupResource, TokenResource, TopicResource},
};

use super::{
    access::AccessCheck,
    drift::{has_drifted, token_has_drifted},
    peers::Peers,
};
use crate::{
    broker::{Broker, Entries, Inventory, Ownership, Routes, live_manager},
    context::{Context, Informers},
    kinds::Object,
    resources::{BrokerResource, TopicOrGroup, cluster::ClusterSpec, resource_of},
    runtime::{EventType, Informer},
    status::{Fault, Reason},
};

/// Audits one cluster. A failed step does not stop the other steps. Returns the first failure.
pub async fn audit(
    context: &Context,
    cluster: &Object<ClusterSpec>,
    broker: &Broker,
) -> Result<(), Fault> {
    // Tokens refer to groups, and groups refer to topics. List them in that order, so that the list
    // of a referenced kind is never older than the reference.
    let tokens = broker.list::<TokenResource>().await?;
    let groups = broker.list::<GroupResource>().await?;
    let inventory = Inventory { groups, topics: broker.list::<TopicResource>().await? };
    let topology = &context.topology;
    let topics = Peers::of(&topology.topics.resources, cluster);
    let audit = Audit { context, cluster, broker, inventory, topics };

    // Withdraw access first, so that the calls of the garbage collection cannot delay that.
    let mut steps = Vec::new();
    for (token, entry) in audit.resources_of(&topology.tokens, &tokens) {
        steps.push(audit.restrict_token(&token, entry).await);
    }
    for (group, entry) in audit.resources_of(&topology.groups.resources, &audit.inventory.groups) {
        steps.push(audit.pause_if_denied(&group, entry).await);
    }
    steps.push(audit.collect_garbage(&topology.tokens, &tokens).await);
    steps.push(audit.collect_garbage(&topology.groups.resources, &audit.inventory.groups).await);
    steps.push(audit.collect_garbage(&topology.topics.resources, &audit.inventory.topics).await);

    audit.enqueue_drifted(&topology.topics, &audit.inventory.topics);
    audit.enqueue_drifted(&topology.groups, &audit.inventory.groups);
    topology.tokens.enqueue_where(|token| {
        let sha256 = topology.token_hashes.lock().get(&token.key()).cloned();
        let access = audit.access_check(token, &audit.inventory);
        token.uses(cluster) && token_has_drifted(token, sha256, &tokens, &access)
    });
    steps.into_iter().collect()
}

/// A resource, and what it manages in the broker.
type Managed<'a, S> = (Arc<Object<S>>, &'a Named<<S as BrokerResource>::Stored>);

struct Audit<'a> {
    context: &'a Context,
    cluster: &'a Object<ClusterSpec>,
    broker: &'a Broker,
    inventory: Inventory,
    topics: Peers<'a, TopicResource>,
}

impl Audit<'_> {
    fn access_check<'a, S: BrokerResource>(
        &'a self,
        of: &'a Object<S>,
        inventory: &'a Inventory,
    ) -> AccessCheck<'a> {
        AccessCheck { namespace: of.own_namespace(), inventory, topics: &self.topics }
    }

    /// Returns the resources of this cluster that manage one of `entries`, each with its entry.
    fn resources_of<'e, S: BrokerResource>(
        &self,
        informer: &Informer<S>,
        entries: &'e Entries<S::Stored>,
    ) -> Vec<Managed<'e, S>> {
        let pair = |object: Arc<Object<S>>| {
            let entry = entries.get(&object.broker_name().ok()?)?;
            let manages = object.uses(self.cluster) && live_manager(entry)? == object.manager();
            manages.then_some((object, entry))
        };
        informer.store.state().into_iter().filter_map(pair).collect()
    }

    /// Removes from a token the permissions that its namespace may no longer grant.
    async fn restrict_token(
        &self,
        token: &Object<TokenResource>,
        entry: &Named<TokenSpec>,
    ) -> Result<(), Fault> {
        let (manager, Named { name, spec, .. }) = (token.manager(), entry);
        if !self.cluster.admits(token.own_namespace()) {
            return self.broker.delete::<TokenResource>(&manager, name).await;
        }
        let access = self.access_check(token, &self.inventory);
        if let (_, Ok(())) = access.allowed_scope(&spec.publish, &spec.consume, spec.read) {
            return Ok(());
        }
        // The audit's lists may be stale, so read the objects again before changing the token.
        let Some(Named { spec, .. }) = self.broker.look_up::<TokenResource>(name).await? else {
            return Ok(());
        };
        let inventory = self.broker.inventory(&spec.publish, &spec.consume).await?;
        match self.access_check(token, &inventory).allowed_scope(
            &spec.publish,
            &spec.consume,
            spec.read,
        ) {
            (mut reduced, Err(why)) => {
                reduced.application = spec.application;
                self.withdraw(token, name, &reduced, &why).await
            }
            _ => Ok(()),
        }
    }

    /// Pauses a group that has a subscription which is no longer allowed. Removing the subscription
    /// would discard the group's backlog and its position in the topic.
    async fn pause_if_denied(
        &self,
        group: &Object<GroupResource>,
        entry: &Named<GroupSpec>,
    ) -> Result<(), Fault> {
        let violation = |inventory: &Inventory| {
            let spec = &inventory.groups.get(&entry.name).filter(|it| !it.spec.paused)?.spec;
            let access = self.access_check(group, inventory);
            let why = access.check_subscriptions(&spec.subscriptions).err()?;
            Some((spec.clone(), why))
        };
        if violation(&self.inventory).is_none() {
            return Ok(());
        }
        // The audit's lists may be stale, so read the objects again before changing the group.
        let inventory = self.broker.inventory(&[], slice::from_ref(&entry.name)).await?;
        let Some((mut spec, why)) = violation(&inventory) else { return Ok(()) };
        spec.paused = true;
        self.withdraw(group, &entry.name, &spec, &why).await
    }

    async fn withdraw<S: Routes>(
        &self,
        object: &Object<S>,
        name: &Name,
        reduced: &S::Stored,
        why: &Fault,
    ) -> Result<(), Fault> {
        self.broker.put::<S>(&object.manager(), &Ownership::Own, name, reduced).await?;
        self.context.runtime.record_event(
            object,
            EventType::Warning,
            "AccessWithdrawn",
            &why.message,
        );
        self.request_another_audit();
        Ok(())
    }

    /// Orphans each topic or group, and revokes each token, whose resource no longer exists.
    async fn collect_garbage<S: Routes>(
        &self,
        informer: &Informer<S>,
        entries: &Entries<S::Stored>,
    ) -> Result<(), Fault> {
        let mut result = Ok(());
        for entry in entries.values() {
            let Some(manager) = live_manager(entry) else { continue };
            result = result.and(self.collect_if_abandoned(informer, manager, &entry.name).await);
        }
        result
    }

    async fn collect_if_abandoned<S: Routes>(
        &self,
        informer: &Informer<S>,
        manager: &str,
        name: &Name,
    ) -> Result<(), Fault> {
        let runtime = &self.context.runtime;
        // Another operator may be responsible for a namespace that this operator does not watch.
        let owner = resource_of::<S>(manager).filter(|it| runtime.scope.contains(it.namespace));
        let Some(owner) = owner else { return Ok(()) };
        let cached = informer.store.get(&ObjectRef::new(owner.name).within(owner.namespace));
        if self.still_wants(cached.as_deref(), name).await? {
            return Ok(());
        }
        // The cache may be stale, so ask the API server before changing the broker.
        let api = Api::<Object<S>>::namespaced(runtime.kube.clone(), owner.namespace);
        let actual = api.get_opt(owner.name).await;
        let actual =
            actual.map_err(|error| Fault::new(Reason::KUBERNETES_REFUSED, error.to_string()))?;
        if self.still_wants(actual.as_ref(), name).await? {
            return Ok(());
        }
        match S::STORED_AS {
            rowmq_api::Kind::Token => self.broker.delete::<S>(manager, name).await?,
            _ => self.broker.orphan::<S>(manager, name).await?,
        }
        self.request_another_audit();
        Ok(())
    }

    /// Whether `object` still asks for `name` in this broker. The resource may have been recreated
    /// with another name or another cluster.
    async fn still_wants<S: BrokerResource>(
        &self,
        object: Option<&Object<S>>,
        name: &Name,
    ) -> Result<bool, Fault> {
        let Some(object) = object.filter(|it| !it.is_deleted() || it.has_finalizer()) else {
            return Ok(false);
        };
        let Ok(wanted) = object.broker_name() else { return Ok(true) };
        if wanted != *name || object.uses(self.cluster) {
            return Ok(wanted == *name);
        }
        let clusters = &self.context.clusters;
        match clusters.informer.get(object.cluster_key()).and_then(|other| clusters.broker(&other))
        {
            Some(other) => self.broker.is_same_as(&other).await,
            None => Ok(object.has_applied(name)),
        }
    }

    fn enqueue_drifted<S: TopicOrGroup>(
        &self,
        informers: &Informers<S>,
        entries: &Entries<S::Stored>,
    ) {
        let peers = Peers::of(&informers.resources, self.cluster);
        informers.resources.enqueue_where(|user| {
            let (policy, access_check) = (
                informers.policies.get(user.policy_key()),
                self.access_check(user, &self.inventory),
            );
            user.uses(self.cluster)
                && has_drifted(user, policy.as_deref(), entries, &peers, &access_check)
        });
    }

    /// Requests another audit, because a change may affect what other resources are allowed.
    fn request_another_audit(&self) {
        self.context.topology.audits.request([self.cluster.key()]);
    }
}
