//! A custom resource of any kind.

use std::borrow::Cow;

use k8s_openapi::NamespaceResourceScope;
use kube::{Resource, ResourceExt, api::ObjectMeta, runtime::reflector::ObjectRef};
use rowmq_api::Invalid;
use serde::{Deserialize, Deserializer, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{GROUP, Kind, VERSION};
use crate::status::{Fault, Reason, Status};

/// Only resources whose deletion must reach the broker have this finalizer.
pub const FINALIZER: &str = "rowmq.io/delete-from-broker";

/// The operator changes nothing for a resource that has this annotation with the value `true`.
const PAUSED: &str = "rowmq.io/paused";

/// The namespace and name of a resource.
pub type Key<S> = ObjectRef<Object<S>>;

/// The `metadata.uid` of a resource. A resource that is recreated under its old name has a new uid.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Uid(Option<String>);

/// A custom resource whose spec is an `S`.
///
/// Decoding never fails because of the `spec` or the `status`. A watch ends at the first object
/// that it cannot decode, and a newer CRD may allow values that this operator does not know.
#[derive(Clone, Debug, Deserialize)]
#[serde(bound = "S: Kind")]
pub struct Object<S: Kind> {
    pub metadata: ObjectMeta,
    #[serde(default = "absent_spec", deserialize_with = "read_spec")]
    pub spec: Result<S, Invalid>,
    #[serde(default, deserialize_with = "read_status")]
    pub status: Status<S::Fields, S::Stats>,
}

fn decode_spec<S: Kind>(spec: Value) -> Result<S, Invalid> {
    serde_path_to_error::deserialize(spec)
        .map_err(|error| rowmq_api::reword(&error.path().to_string(), &error.inner().to_string()))
}

fn absent_spec<S: Kind>() -> Result<S, Invalid> {
    decode_spec(json!({}))
}

fn read_spec<'de, D: Deserializer<'de>, S: Kind>(from: D) -> Result<Result<S, Invalid>, D::Error> {
    Value::deserialize(from).map(decode_spec)
}

fn read_status<'de, D: Deserializer<'de>, T: DeserializeOwned + Default>(
    from: D,
) -> Result<T, D::Error> {
    Value::deserialize(from).map(|status| serde_json::from_value(status).unwrap_or_default())
}

impl<S: Kind> Object<S> {
    pub fn key(&self) -> Key<S> {
        ObjectRef::from_obj(self)
    }

    pub fn own_uid(&self) -> Uid {
        Uid(self.metadata.uid.clone())
    }

    pub fn own_namespace(&self) -> &str {
        self.metadata.namespace.as_deref().unwrap_or_default()
    }

    pub fn generation(&self) -> i64 {
        self.metadata.generation.unwrap_or_default()
    }

    pub fn is_deleted(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    pub fn is_paused(&self) -> bool {
        self.annotations().get(PAUSED).is_some_and(|value| value == "true")
    }

    pub fn has_finalizer(&self) -> bool {
        self.finalizers().iter().any(|finalizer| finalizer == FINALIZER)
    }

    /// The spec, if it both decodes and validates.
    pub fn valid_spec(&self) -> Result<&S, Fault> {
        let spec = self.spec.as_ref().map_err(Invalid::clone);
        spec.and_then(|spec| spec.validate().map(|()| spec))
            .map_err(|fault| Fault::new(Reason::INVALID_SPEC, fault.within("spec").to_string()))
    }

    /// Whether the two versions differ in a way that needs a reconcile. A condition's message is
    /// ignored, because a message that differs on each attempt would defeat the backoff.
    pub fn differs_from(&self, other: &Self) -> bool {
        fn compared_fields<S: Kind>(object: &Object<S>) -> impl PartialEq {
            let Object { metadata, status, .. } = object;
            let lifecycle = (&metadata.uid, object.is_deleted(), object.has_finalizer());
            let report = (status.observed_generation, status.ready().map(|ready| &ready.reason));
            (lifecycle, object.generation(), &metadata.annotations, report)
        }
        compared_fields(self) != compared_fields(other)
    }
}

impl<S: Kind> Resource for Object<S> {
    type DynamicType = ();
    type Scope = NamespaceResourceScope;

    fn kind((): &()) -> Cow<'_, str> {
        S::KIND.into()
    }

    fn group((): &()) -> Cow<'_, str> {
        GROUP.into()
    }

    fn version((): &()) -> Cow<'_, str> {
        VERSION.into()
    }

    fn plural((): &()) -> Cow<'_, str> {
        S::PLURAL.into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}

/// A new resource called `name` in the namespace `shop`.
#[cfg(test)]
pub fn fixture<S: Kind>(name: &str, spec: Value) -> Object<S> {
    let metadata = json!({"name": name, "namespace": "shop", "uid": name, "generation": 1});
    serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;
    use rowmq_api::Retry;

    use super::*;

    #[test]
    fn an_unreadable_spec_or_status_is_a_fault_of_its_object_alone() {
        let json = json!({"metadata": {"name": "p"}, "spec": {"strategy": "Psychic"}, "status": 7});
        let policy: Object<Retry> = serde_json::from_value(json).unwrap();
        let fault = policy.valid_spec().unwrap_err();
        assert_eq!(fault.reason, Reason::INVALID_SPEC);
        assert!(fault.message.starts_with("spec.strategy: must be one of"), "{fault:?}");
        assert_eq!(policy.status.observed_generation, -1);
    }

    #[test]
    fn a_new_reason_is_a_change_and_a_new_message_is_not() {
        let failing = |reason, message| {
            let mut policy = fixture::<Retry>("p", json!({}));
            policy.status =
                policy.status.after(&Err(Fault::new(reason, message)), 1, Timestamp::MIN);
            policy
        };
        let first = failing(Reason::MESSAGES_REMAIN, "7 left");
        assert!(!first.differs_from(&failing(Reason::MESSAGES_REMAIN, "6 left")));
        assert!(first.differs_from(&failing(Reason::BROKER_REFUSED, "7 left")));
    }
}
