//! Checks one Kubernetes object at a time, as strictly as the API server does.

use rowmq_api::{
    Archive, GroupSpec, Invalid, Retry, TopicSpec, Validate,
    resource::{
        API_VERSION, Access, Autoscaling, GroupResource, Placement, PolicyRef, TopicResource,
    },
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use crate::{
    Error,
    fields::{decode, decode_strictly, empty},
    place::Place,
};

const KINDS: [&str; 6] =
    ["Topic", "ConsumerGroup", "RetryPolicy", "ArchivePolicy", "BrokerCluster", "AccessToken"];
const TOP_FIELDS: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];
const PLACEMENT_FIELDS: [&str; 3] = ["clusterRef", "name", "deletionPolicy"];
const METADATA_FIELDS: [&str; 15] = [
    "annotations",
    "creationTimestamp",
    "deletionGracePeriodSeconds",
    "deletionTimestamp",
    "finalizers",
    "generateName",
    "generation",
    "labels",
    "managedFields",
    "name",
    "namespace",
    "ownerReferences",
    "resourceVersion",
    "selfLink",
    "uid",
];

pub struct Object<'a> {
    pub place: Place<'a>,
    pub kind: String,
    pub name: String,
    pub namespace: Option<String>,
    pub spec: Spec,
}

pub enum Spec {
    Topic(TopicResource),
    Group(GroupResource),
    Retry(Retry),
    Archive(Archive),
    OnlyInKubernetes,
}

/// Adds the object that `document` is, or those that it lists.
pub fn collect<'a>(
    mut document: Value,
    place: Place<'a>,
    objects: &mut Vec<Object<'a>>,
) -> Result<(), Error> {
    let text = |pointer| document.pointer(pointer).and_then(Value::as_str).map(str::to_owned);
    let (kind, name, namespace) =
        (text("/kind"), text("/metadata/name"), text("/metadata/namespace"));
    let place = match (&kind, &name) {
        (Some(kind), Some(name)) => place.titled(format!("{kind}/{name}")),
        _ => place,
    };
    let kind = match kind {
        Some(kind) => kind,
        None if document.is_null() => return Ok(()),
        None => {
            let reason = "is missing; this is not a Kubernetes object";
            return Err(place.blame(Invalid::new("kind", reason)));
        }
    };
    if kind.ends_with("List") && name.is_none() {
        let items = document.get_mut("items").map(Value::take).unwrap_or_default();
        let items: Option<Vec<Value>> =
            decode(items, "items").map_err(|fault| place.blame(fault))?;
        return items
            .into_iter()
            .flatten()
            .enumerate()
            .try_for_each(|(index, item)| collect(item, place.item(index), objects));
    }
    let spec = read(&kind, document).map_err(|fault| place.blame(fault))?;
    let namespace = namespace.filter(|namespace| !namespace.is_empty());
    objects.push(Object { place, kind, name: name.unwrap_or_default(), namespace, spec });
    Ok(())
}

fn read(kind: &str, mut document: Value) -> Result<Spec, Invalid> {
    if !is_ours(kind, document["apiVersion"].as_str())? {
        return Ok(Spec::OnlyInKubernetes);
    }
    only(&TOP_FIELDS, &document)?;
    only(&METADATA_FIELDS, &document["metadata"]).map_err(|fault| fault.within("metadata"))?;
    if document["metadata"]["name"].as_str().is_none_or(str::is_empty) {
        return Err(Invalid::new("metadata.name", "is missing, or is not a string"));
    }
    let spec = document.get_mut("spec").map_or_else(empty, Value::take);
    let spec: Map<String, Value> = decode(spec, "spec")?;
    match kind {
        "Topic" => resource::<TopicSpec, Vec<Access>, _>(spec, "archivePolicyRef", "access")
            .map(Spec::Topic),
        "ConsumerGroup" => {
            resource::<GroupSpec, Autoscaling, _>(spec, "retryPolicyRef", "autoscaling")
                .map(Spec::Group)
        }
        "RetryPolicy" => valid(spec).map(Spec::Retry),
        "ArchivePolicy" => valid(spec).map(Spec::Archive),
        _ => Ok(Spec::OnlyInKubernetes),
    }
}

/// Tells other projects' objects, which are skipped, from RowMQ's with a slip in their type.
fn is_ours(kind: &str, api_version: Option<&str>) -> Result<bool, Invalid> {
    let known = KINDS.contains(&kind);
    let names_rowmq = |text: &str| text.to_ascii_lowercase().contains("rowmq");
    match api_version {
        Some(API_VERSION) if known => Ok(true),
        Some(API_VERSION) => {
            Err(Invalid::new("kind", format!("must be one of {}", KINDS.join(", "))))
        }
        Some(other) if !names_rowmq(other) && (!known || other.contains('.')) => Ok(false),
        None if !known => Err(Invalid::new("apiVersion", "is missing")),
        _ => Err(Invalid::new("apiVersion", format!("must be {API_VERSION}"))),
    }
}

fn only(known: &[&str], object: &Value) -> Result<(), Invalid> {
    let mut names = object.as_object().into_iter().flat_map(Map::keys);
    match names.find(|name| !known.contains(&name.as_str())) {
        Some(name) => Err(Invalid::new(name, "is not a known field here; check its indentation")),
        None => Ok(()),
    }
}

fn valid<T: DeserializeOwned + Validate>(spec: Map<String, Value>) -> Result<T, Invalid> {
    let spec: T = decode(spec.into(), "spec")?;
    spec.validate().map_err(|fault| fault.within("spec"))?;
    Ok(spec)
}

/// Decodes a resource part by part first, since serde's `flatten` hides both unknown fields and
/// the path of a fault. `Extra` is the type of the field that only the operator acts on.
fn resource<Inner, Extra, Resource>(
    mut spec: Map<String, Value>,
    reference_field: &str,
    extra_field: &str,
) -> Result<Resource, Invalid>
where
    Inner: DeserializeOwned + Serialize,
    Extra: DeserializeOwned + Serialize,
    Resource: DeserializeOwned + Validate,
{
    let placement = PLACEMENT_FIELDS.iter().filter_map(|field| spec.remove_entry(*field));
    let mut whole: Map<_, _> = placement.collect();
    decode_strictly::<Placement>(whole.clone().into(), "spec")?;
    if let Some((field, reference)) = spec.remove_entry(reference_field) {
        decode_strictly::<PolicyRef>(reference.clone(), &format!("spec.{field}"))?;
        whole.insert(field, reference);
    }
    if let Some((field, extra)) = spec.remove_entry(extra_field) {
        decode_strictly::<Extra>(extra.clone(), &format!("spec.{field}"))?;
        whole.insert(field, extra);
    }
    if let Ok(Value::Object(inner)) = serde_json::to_value(decode::<Inner>(spec.into(), "spec")?) {
        whole.extend(inner);
    }
    valid(whole)
}
