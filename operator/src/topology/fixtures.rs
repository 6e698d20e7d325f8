//! Test fixtures: a cluster in `infra` that admits all namespaces, and the topic `orders` in
//! several states.

use std::sync::Arc;

use kube::ResourceExt;
use rowmq_api::{Manager, Name, Named, TopicSpec, resource::TopicResource};
use serde_json::{Value, json};

use super::peers::Peers;
use crate::{
    kinds::{Kind, Object, fixture},
    resources::{BrokerResource, cluster::ClusterSpec},
};

pub type Entry = Option<Named<TopicSpec>>;

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn cluster() -> Object<ClusterSpec> {
    within("infra", fixture("rowmq", json!({"allowedNamespaces": ["*"]})))
}

fn within<S: Kind>(namespace: &str, mut object: Object<S>) -> Object<S> {
    object.metadata.namespace = Some(namespace.to_owned());
    object
}

pub fn orders(namespace: &str) -> Object<TopicResource> {
    sharing(namespace, json!([]))
}

pub fn sharing(namespace: &str, access: Value) -> Object<TopicResource> {
    let spec = json!({"clusterRef": {"namespace": "infra"}, "access": access});
    within(namespace, fixture("orders", spec))
}

pub fn annotated<S: Kind>(mut object: Object<S>, key: &str, value: &str) -> Object<S> {
    object.annotations_mut().insert(key.to_owned(), value.to_owned());
    object
}

pub fn applied<S: BrokerResource>(mut object: Object<S>) -> Object<S> {
    object.status.fields.applied_name = object.broker_name().ok();
    object
}

pub fn peers<'a, S: BrokerResource>(
    cluster: &'a Object<ClusterSpec>,
    all: &[Object<S>],
) -> Peers<'a, S> {
    Peers { cluster, all: all.iter().cloned().map(Arc::new).collect() }
}

pub fn unmanaged() -> Entry {
    Some(Named::new(name("orders"), TopicSpec::default().stored()))
}

pub fn managed(by: &str) -> Entry {
    unmanaged().map(|entry| with_manager(entry, by, false))
}

pub fn orphaned(by: &str) -> Entry {
    unmanaged().map(|entry| with_manager(entry, by, true))
}

pub fn with_manager<Spec>(mut entry: Named<Spec>, by: &str, orphaned: bool) -> Named<Spec> {
    entry.manager = Some(Manager::new(by, orphaned));
    entry
}
