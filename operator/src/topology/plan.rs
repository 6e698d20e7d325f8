//! Decides the next step for a topic or a consumer group. In any doubt, the data is kept.

use rowmq_api::{Name, resource::DeletionPolicy};

use crate::{
    kinds::{Kind, Object},
    resources::{BrokerResource, TopicOrGroup, cluster::ClusterSpec},
    status::{Fault, Reason},
};

/// The reasons that mean that a cluster's Secret is gone. Deleting a namespace or a Helm release
/// may remove the Secrets before the other resources.
const LOST_SECRET: [Reason; 2] = [Reason::TOKEN_NOT_FOUND, Reason::SECRET_NOT_FOUND];

/// The objects that a resource refers to.
pub struct References<'a, S: TopicOrGroup, Broker> {
    pub cluster: Option<&'a Object<ClusterSpec>>,
    /// The result of connecting to that version of the cluster, or `None` before the first result.
    pub connection: Option<Result<Broker, Fault>>,
    pub policy: Option<&'a Object<S::Policy>>,
}

#[derive(Debug, PartialEq)]
pub enum Step<Spec, Broker> {
    /// Store `spec` in the broker.
    Apply { broker: Broker, name: Name, spec: Spec },
    /// Delete the object from the broker, then remove the finalizer.
    Delete { broker: Broker, name: Name },
    /// Remove the finalizer and keep the object in the broker, for the given reason.
    Retain(String),
    /// Report the fault, and change nothing in the broker.
    Report(Fault),
    /// Do nothing until the resource is enqueued again.
    Wait,
}

/// Only `deletionPolicy: Delete` needs a finalizer, so a deletion with `Retain` works without a
/// running operator.
pub fn wants_finalizer<S: TopicOrGroup>(object: &Object<S>) -> bool {
    match &object.spec {
        Ok(spec) if !object.is_deleted() => deletes(spec),
        _ => object.has_finalizer(),
    }
}

fn deletes(spec: &impl TopicOrGroup) -> bool {
    spec.placement().deletion_policy == DeletionPolicy::Delete
}

pub fn next_step<S: TopicOrGroup, B>(
    object: &Object<S>,
    references: References<S, B>,
) -> Step<S::Stored, B> {
    let step = match (object.is_deleted(), object.has_finalizer()) {
        (false, _) => apply(object, references),
        (true, true) => finalize(object, references),
        (true, false) => Ok(Step::Wait),
    };
    step.unwrap_or_else(Step::Report)
}

fn apply<S: TopicOrGroup, B>(
    object: &Object<S>,
    references: References<S, B>,
) -> Result<Step<S::Stored, B>, Fault> {
    let (name, spec) = desired(object, references.policy)?;
    let broker = resolve_broker(object, references.cluster, references.connection)?;
    Ok(broker.map_or(Step::Wait, |broker| Step::Apply { broker, name, spec }))
}

fn finalize<S: TopicOrGroup, B>(
    object: &Object<S>,
    references: References<S, B>,
) -> Result<Step<S::Stored, B>, Fault> {
    if !object.spec.as_ref().is_ok_and(deletes) {
        return Ok(Step::Retain("The spec does not ask for deletion".to_owned()));
    }
    // Without an applied name, any object of that name in the broker belongs to another owner.
    let Some(name) = object.status.fields.applied_name.clone() else {
        return Ok(Step::Retain("The resource was never applied".to_owned()));
    };
    let is_being_removed = references.cluster.is_some_and(Object::is_deleted)
        || matches!(&references.connection, Some(Err(cause)) if LOST_SECRET.contains(&cause.reason));
    match resolve_broker(object, references.cluster, references.connection) {
        Ok(broker) => Ok(broker.map_or(Step::Wait, |broker| Step::Delete { broker, name })),
        Err(Fault { reason: reason @ Reason::CLUSTER_NOT_READY, message }) if !is_being_removed => {
            let hint = "Deletion waits for the broker; set deletionPolicy to Retain to skip it";
            Err(Fault::new(reason, format!("{hint}. {message}")))
        }
        // The cluster is deleted, is being deleted, or no longer admits this namespace, so a wait
        // might never end.
        Err(fault) => Ok(Step::Retain(fault.message)),
    }
}

/// Returns the name and the configuration that the broker should store.
pub(super) fn desired<S: TopicOrGroup>(
    object: &Object<S>,
    policy: Option<&Object<S::Policy>>,
) -> Result<(Name, S::Stored), Fault> {
    let spec = object.valid_spec()?;
    let name = object.broker_name()?;
    let policy =
        spec.policy_ref().map(|reference| valid_policy(&reference.name, policy)).transpose()?;
    Ok((name, spec.to_stored(policy)))
}

fn valid_policy<P: Kind>(name: &str, policy: Option<&Object<P>>) -> Result<P, Fault> {
    let fault = |reason, what: &str| {
        let message = format!("{} {name} {what}. Until then the broker is left as it is", P::KIND);
        Fault::new(reason, message)
    };
    let missing = || fault(Reason::POLICY_NOT_FOUND, "does not exist in this namespace; create it");
    policy.ok_or_else(missing)?.valid_spec().cloned().map_err(|invalid| {
        fault(Reason::POLICY_INVALID, &format!("must be corrected: {}", invalid.message))
    })
}

/// Returns the connection to the resource's broker, or `None` while the operator is still
/// connecting.
pub(super) fn resolve_broker<S: BrokerResource, B>(
    object: &Object<S>,
    cluster: Option<&Object<ClusterSpec>>,
    connection: Option<Result<B, Fault>>,
) -> Result<Option<B>, Fault> {
    let fault = |reason, what: &str| {
        let (namespace, name) = object.cluster_key().map(|key| (key.namespace, key.name)).unzip();
        let (namespace, name) = (namespace.flatten().unwrap_or_default(), name.unwrap_or_default());
        Fault::new(reason, format!("BrokerCluster {namespace}/{name} {what}"))
    };
    let missing =
        || fault(Reason::CLUSTER_NOT_FOUND, "does not exist; create it or set clusterRef");
    let namespace = object.own_namespace();
    if !cluster.ok_or_else(missing)?.admits(namespace) {
        let what = format!("does not admit {namespace}; have it added to its allowedNamespaces");
        return Err(fault(Reason::NAMESPACE_NOT_ALLOWED, &what));
    }
    connection.transpose().map_err(|cause| {
        let what = format!("is not ready ({}); see its status", cause.reason.name());
        fault(Reason::CLUSTER_NOT_READY, &what)
    })
}

#[cfg(test)]
mod tests {
    use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
    use k8s_openapi::jiff::Timestamp;
    use rowmq_api::{Archive, Retention, TopicSpec, resource::TopicResource};
    use serde_json::{Value, json};

    use super::*;
    use crate::kinds::{FINALIZER, fixture};

    /// A topic with everything that it needs. Each test breaks one part.
    struct Case {
        topic: Object<TopicResource>,
        cluster: Option<Object<ClusterSpec>>,
        connection: Option<Result<(), Fault>>,
        policy: Option<Object<Archive>>,
    }

    impl Case {
        fn new(spec: Value) -> Self {
            Self {
                topic: fixture("orders", spec),
                cluster: Some(fixture("rowmq", json!({"external": {"url": "http://mq"}}))),
                connection: Some(Ok(())),
                policy: Some(fixture("keep", json!({"retention": "forever"}))),
            }
        }

        fn with_policy() -> Self {
            Self::new(json!({"name": "Orders", "archivePolicyRef": {"name": "keep"}}))
        }

        fn deleted(policy: &str) -> Self {
            let mut case = Self::new(json!({"deletionPolicy": policy}));
            case.topic.metadata.deletion_timestamp = Some(Time(Timestamp::MIN));
            case.topic.metadata.finalizers = Some(vec![FINALIZER.to_owned()]);
            case.topic.status.fields.applied_name = "orders".parse().ok();
            case
        }

        fn in_another_namespace(mut self) -> Self {
            self.topic.metadata.namespace = Some("bank".to_owned());
            self
        }

        fn disconnected(self) -> Self {
            Self { connection: Some(Err(Fault::new(Reason::BROKER_UNAVAILABLE, "down"))), ..self }
        }

        fn step(self) -> Step<TopicSpec, ()> {
            let (cluster, policy) = (self.cluster.as_ref(), self.policy.as_ref());
            next_step(&self.topic, References { cluster, policy, connection: self.connection })
        }

        fn reason(self) -> Reason {
            match self.step() {
                Step::Report(fault) => fault.reason,
                other => panic!("expected a report, got {other:?}"),
            }
        }
    }

    #[test]
    fn the_policy_is_resolved_into_what_is_applied() {
        let Step::Apply { name, spec, .. } = Case::with_policy().step() else { panic!() };
        assert_eq!((name.as_str(), spec.retention()), ("Orders", Retention::Forever));
    }

    #[test]
    fn nothing_is_applied_while_the_spec_or_a_reference_has_a_fault() {
        let good = Case::with_policy;
        let bad_policy = Some(fixture("keep", json!({"retention": "99999d"})));
        assert_eq!(Case::new(json!({"partitions": 0})).reason(), Reason::INVALID_SPEC);
        assert_eq!(Case::new(json!({"routing": "Psychic"})).reason(), Reason::INVALID_SPEC);
        assert_eq!(Case { policy: None, ..good() }.reason(), Reason::POLICY_NOT_FOUND);
        assert_eq!(Case { policy: bad_policy, ..good() }.reason(), Reason::POLICY_INVALID);
        assert_eq!(Case { cluster: None, ..good() }.reason(), Reason::CLUSTER_NOT_FOUND);
        assert_eq!(good().in_another_namespace().reason(), Reason::NAMESPACE_NOT_ALLOWED);
        assert_eq!(good().disconnected().reason(), Reason::CLUSTER_NOT_READY);
    }

    #[test]
    fn an_operator_that_is_still_connecting_reports_nothing() {
        assert_eq!(Case { connection: None, ..Case::with_policy() }.step(), Step::Wait);
        assert_eq!(Case { connection: None, ..Case::deleted("Delete") }.step(), Step::Wait);
    }

    #[test]
    fn delete_reaches_the_broker_and_waits_while_it_is_down() {
        let delete = Step::Delete { broker: (), name: "orders".parse().unwrap() };
        assert_eq!(Case::deleted("Delete").step(), delete);
        assert_eq!(Case::deleted("Delete").disconnected().reason(), Reason::CLUSTER_NOT_READY);
    }

    #[test]
    fn every_other_deletion_ends_and_keeps_the_data() {
        let mut never_applied = Case::deleted("Delete");
        never_applied.topic.status.fields.applied_name = None;
        for case in [
            Case::deleted("Retain").disconnected(),
            Case::deleted("Unreadable"),
            never_applied,
            Case { cluster: None, ..Case::deleted("Delete") },
            Case::deleted("Delete").in_another_namespace(),
            Case {
                connection: Some(Err(Fault::new(Reason::TOKEN_NOT_FOUND, "gone"))),
                ..Case::deleted("Delete")
            },
        ] {
            assert!(matches!(case.step(), Step::Retain(_)));
        }
    }

    #[test]
    fn the_finalizer_follows_the_policy_until_deletion() {
        let wants = |spec| wants_finalizer(&Case::new(spec).topic);
        assert!(wants(json!({"deletionPolicy": "Delete"})) && !wants(json!({})));
        let mut too_late = Case::deleted("Delete");
        too_late.topic.metadata.finalizers = None;
        assert!(!wants_finalizer(&too_late.topic));
        assert_eq!(too_late.step(), Step::Wait);
    }
}
