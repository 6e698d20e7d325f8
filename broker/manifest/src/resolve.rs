//! Joins objects into the specs that a broker accepts, and checks them against each other.

use std::{collections::HashMap, hash::Hash};

use rowmq_api::{
    Invalid, Name, Named,
    resource::{Placement, PolicyRef},
};
use rowmq_engine::check_subscriptions;

use crate::{
    Error, Manifests,
    object::{Object, Spec},
};

pub fn resolve(objects: &[Object]) -> Result<Manifests, Error> {
    let mut manifests = Manifests::default();
    let mut identities = HashMap::new();
    let mut broker_names = HashMap::new();
    let mut group_locations = Vec::new();
    for object in objects {
        if let Spec::OnlyInKubernetes = object.spec {
            manifests.skipped.push(format!("{}/{}", object.kind, object.name));
            continue;
        }
        let at_object = |fault| object.location.error(fault);
        let identity = (&object.kind, &object.namespace, &object.name);
        check_unique(&mut identities, identity, object, "metadata.name").map_err(at_object)?;
        let mut name = |placement: &Placement| -> Result<Name, Invalid> {
            let name = placement.broker_name(&object.name)?;
            let field = if placement.name.is_some() { "spec.name" } else { "metadata.name" };
            check_unique(&mut broker_names, (&object.kind, name.clone()), object, field)?;
            Ok(name)
        };
        match &object.spec {
            Spec::Topic(topic) => {
                let name = name(&topic.placement).map_err(at_object)?;
                let archive =
                    policy(objects, object, &topic.archive_policy_ref, |spec| match spec {
                        Spec::Archive(archive) => Some(*archive),
                        _ => None,
                    });
                let archive = archive.map_err(|e| at_object(e.within("spec.archivePolicyRef")))?;
                manifests.topics.push(Named::new(name, topic.resolve(archive)));
            }
            Spec::Group(group) => {
                let name = name(&group.placement).map_err(at_object)?;
                let retry = policy(objects, object, &group.retry_policy_ref, |spec| match spec {
                    Spec::Retry(retry) => Some(retry.clone()),
                    _ => None,
                });
                let retry = retry.map_err(|e| at_object(e.within("spec.retryPolicyRef")))?;
                manifests.groups.push(Named::new(name, group.resolve(retry)));
                group_locations.push(&object.location);
            }
            _ => {}
        }
    }
    for (group, location) in manifests.groups.iter().zip(group_locations) {
        let topic =
            |name: &Name| manifests.topics.iter().find(|it| it.name == *name).map(|it| &it.spec);
        check_subscriptions(None, &group.spec, topic)
            .map_err(|error| location.error(error.fault.within("spec")))?;
    }
    Ok(manifests)
}

fn check_unique<'a, Key: Eq + Hash>(
    taken: &mut HashMap<Key, &'a Object<'a>>,
    key: Key,
    object: &'a Object<'a>,
    field: &str,
) -> Result<(), Invalid> {
    match taken.insert(key, object) {
        Some(first) => {
            Err(Invalid::new(field, format!("is taken by {}; keep one", first.location)))
        }
        None => Ok(()),
    }
}

/// Finds the policy that `referrer` refers to, in the same namespace. An object without a namespace
/// gets one from kubectl's context, so it matches any namespace.
fn policy<Policy>(
    objects: &[Object],
    referrer: &Object,
    reference: &Option<PolicyRef>,
    content: fn(&Spec) -> Option<Policy>,
) -> Result<Option<Policy>, Invalid> {
    let Some(PolicyRef { name }) = reference else { return Ok(None) };
    let find = |fits: &dyn Fn(&Object) -> bool| -> Vec<Policy> {
        let candidates = objects.iter().filter(|object| object.name == *name && fits(object));
        candidates.filter_map(|object| content(&object.spec)).collect()
    };
    let mut found = find(&|policy| policy.namespace == referrer.namespace);
    if found.is_empty() {
        found = find(&|policy| policy.namespace.is_none() || referrer.namespace.is_none());
    }
    let reason = match found.len() {
        1 => return Ok(found.pop()),
        0 => {
            format!("no policy {name:?} is given for this namespace; add the file that defines it")
        }
        _ => format!("several namespaces have a policy {name:?}; set metadata.namespace"),
    };
    Err(Invalid::new("name", reason))
}
