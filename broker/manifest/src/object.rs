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
    location::Location,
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
    pub location: Location<'a>,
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

/// Adds the object in `document` to `objects`. For a `List`, adds each of its items.
pub fn collect<'a>(
    mut document: Value,
    location: Location<'a>,
    objects: &mut Vec<Object<'a>>,
) -> Result<(), Error> {
    let text = |pointer| document.pointer(pointer).and_then(Value::as_str).map(str::to_owned);
    let kind = text("/kind");
    let name = text("/metadata/name");
    let namespace = text("/metadata/namespace");
    let location = match (&kind, &name) {
        (Some(kind), Some(name)) => location.with_title(format!("{kind}/{name}")),
        _ => location,
    };
    let kind = match kind {
        Some(kind) => kind,
        None if document.is_null() => return Ok(()),
        None => {
            let reason = "is missing; this is not a Kubernetes object";
            return Err(location.error(Invalid::new("kind", reason)));
        }
    };
    if kind.ends_with("List") && name.is_none() {
        let items = document.get_mut("items").map(Value::take).unwrap_or_default();
        let items: Option<Vec<Value>> =
            decode(items, "items").map_err(|fault| location.error(fault))?;
        return items
            .into_iter()
            .flatten()
            .enumerate()
            .try_for_each(|(index, item)| collect(item, location.item(index), objects));
    }
    let spec = read(&kind, document).map_err(|fault| location.error(fault))?;
    let namespace = namespace.filter(|namespace| !namespace.is_empty());
    objects.push(Object { location, kind, name: name.unwrap_or_default(), namespace, spec });
    Ok(())
}

fn read(kind: &str, mut document: Value) -> Result<Spec, Invalid> {
    if !is_rowmq_object(kind, document["apiVersion"].as_str())? {
        return Ok(Spec::OnlyInKubernetes);
    }
    check_known_fields(&TOP_FIELDS, &document)?;
    check_known_fields(&METADATA_FIELDS, &document["metadata"])
        .map_err(|fault| fault.within("metadata"))?;
    if document["metadata"]["name"].as_str().is_none_or(str::is_empty) {
        return Err(Invalid::new("metadata.name", "is missing, or is not text"));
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
        "RetryPolicy" => decode_valid(spec).map(Spec::Retry),
        "ArchivePolicy" => decode_valid(spec).map(Spec::Archive),
        _ => Ok(Spec::OnlyInKubernetes),
    }
}

/// Returns false for another project's object, which is skipped. Fails for a RowMQ object whose
/// `kind` or `apiVersion` has a typo.
fn is_rowmq_object(kind: &str, api_version: Option<&str>) -> Result<bool, Invalid> {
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

fn check_known_fields(known: &[&str], object: &Value) -> Result<(), Invalid> {
    let mut names = object.as_object().into_iter().flat_map(Map::keys);
    match names.find(|name| !known.contains(&name.as_str())) {
        Some(name) => Err(Invalid::new(name, "is not a known field here; check its indentation")),
        None => Ok(()),
    }
}

fn decode_valid<T: DeserializeOwned + Validate>(spec: Map<String, Value>) -> Result<T, Invalid> {
    let spec: T = decode(spec.into(), "spec")?;
    spec.validate().map_err(|fault| fault.within("spec"))?;
    Ok(spec)
}

/// Decodes a resource part by part first, because serde's `flatten` hides both unknown fields and
/// the path of an error. `Extra` is the type of the field that only the operator uses.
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
    decode_valid(whole)
}
