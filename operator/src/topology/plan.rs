//! The life of a topic or a consumer group. In any doubt, its data stays.

use rowmq_api::{Name, resource::DeletionPolicy};

use super::{declared::Declared, placed::Placed};
use crate::{
    cluster::ClusterSpec,
    kinds::{Kind, Object},
    status::{Fault, Reason},
};

/// Deleting a namespace or a release may take a cluster's Secrets first.
const LOST_SECRET: [Reason; 2] = [Reason::TOKEN_NOT_FOUND, Reason::SECRET_NOT_FOUND];

/// What is known about the things that a resource refers to.
pub struct Known<'a, S: Placed, Broker> {
    pub cluster: Option<&'a Object<ClusterSpec>>,
    /// The result of connecting to that version of the cluster, unless that is still being tried.
    pub connection: Option<Result<Broker, Fault>>,
    pub policy: Option<&'a Object<S::Policy>>,
}

#[derive(Debug, PartialEq)]
pub enum Step<Spec, Broker> {
    /// Make the broker hold `spec`.
    Apply { broker: Broker, name: Name, spec: Spec },
    /// Delete it from the broker, then let the resource go.
    Destroy { broker: Broker, name: Name },
    /// Let the resource go and leave the broker alone, for the reason given.
    Release(String),
    /// Say what is wrong and leave the broker alone.
    Report(Fault),
    /// Say and do nothing until woken.
    Wait,
}

/// Only a deletion that has work to do is held up, so `Retain` never needs a running operator.
pub fn wants_finalizer<S: Placed>(object: &Object<S>) -> bool {
    match &object.spec {
        Ok(spec) if !object.is_deleted() => deletes(spec),
        _ => object.has_finalizer(),
    }
}

fn deletes(spec: &impl Placed) -> bool {
    spec.placement().deletion_policy == DeletionPolicy::Delete
}

pub fn next_step<S: Placed, B>(object: &Object<S>, known: Known<S, B>) -> Step<S::Stored, B> {
    let step = match (object.is_deleted(), object.has_finalizer()) {
        (false, _) => apply(object, known),
        (true, true) => finalize(object, known),
        (true, false) => Ok(Step::Wait),
    };
    step.unwrap_or_else(Step::Report)
}

fn apply<S: Placed, B>(
    object: &Object<S>,
    known: Known<S, B>,
) -> Result<Step<S::Stored, B>, Fault> {
    let (name, spec) = desired(object, known.policy)?;
    let broker = reach(object, known.cluster, known.connection)?;
    Ok(broker.map_or(Step::Wait, |broker| Step::Apply { broker, name, spec }))
}

fn finalize<S: Placed, B>(
    object: &Object<S>,
    known: Known<S, B>,
) -> Result<Step<S::Stored, B>, Fault> {
    if !object.spec.as_ref().is_ok_and(deletes) {
        return Ok(Step::Release("The spec does not ask for deletion".to_owned()));
    }
    // Whatever has that name in the broker belongs to somebody else.
    let Some(name) = object.status.fields.applied_name.clone() else {
        return Ok(Step::Release("The resource was never applied".to_owned()));
    };
    let is_dismantled = known.cluster.is_some_and(Object::is_deleted)
        || matches!(&known.connection, Some(Err(cause)) if LOST_SECRET.contains(&cause.reason));
    match reach(object, known.cluster, known.connection) {
        Ok(broker) => Ok(broker.map_or(Step::Wait, |broker| Step::Destroy { broker, name })),
        Err(Fault { reason: reason @ Reason::CLUSTER_NOT_READY, message }) if !is_dismantled => {
            let hint = "Deletion waits for the broker; set deletionPolicy to Retain to skip it";
            Err(Fault::new(reason, format!("{hint}. {message}")))
        }
        // The cluster is gone, is going, or has shut this namespace out: waiting might never end.
        Err(fault) => Ok(Step::Release(fault.message)),
    }
}

/// The name and the configuration that the broker should hold.
pub(super) fn desired<S: Placed>(
    object: &Object<S>,
    policy: Option<&Object<S::Policy>>,
) -> Result<(Name, S::Stored), Fault> {
    let spec = object.valid_spec()?;
    let name = object.broker_name()?;
    let policy = spec.policy_ref().map(|reference| usable(&reference.name, policy)).transpose()?;
    Ok((name, spec.to_stored(policy)))
}

fn usable<P: Kind>(name: &str, policy: Option<&Object<P>>) -> Result<P, Fault> {
    let fault = |reason, what: &str| {
        let message = format!("{} {name} {what}. Until then the broker is left as it is", P::KIND);
        Fault::new(reason, message)
    };
    let missing = || fault(Reason::POLICY_NOT_FOUND, "does not exist in this namespace; create it");
    policy.ok_or_else(missing)?.valid_spec().cloned().map_err(|invalid| {
        fault(Reason::POLICY_INVALID, &format!("must be corrected: {}", invalid.message))
    })
}

/// The way to the resource's broker, or `None` while that is being found out.
pub(super) fn reach<S: Declared, B>(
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

    /// A topic with all that it needs, for each test to spoil in one way.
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
            next_step(&self.topic, Known { cluster, policy, connection: self.connection })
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
    fn nothing_is_applied_while_anything_is_amiss() {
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
    fn delete_destroys_and_waits_for_a_broker_that_is_away() {
        let destroy = Step::Destroy { broker: (), name: "orders".parse().unwrap() };
        assert_eq!(Case::deleted("Delete").step(), destroy);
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
            assert!(matches!(case.step(), Step::Release(_)));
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
