//! Who owns a topic or a group, and who may create one that a token or a subscription already
//! names.

use std::collections::BTreeMap;

use rowmq_api::{Manager, Name};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub application: Option<String>,
    /// The Kubernetes namespace of the resource that manages the object.
    pub namespace: Option<String>,
}

impl Owner {
    pub fn new(application: &Option<String>, manager: Option<&Manager>) -> Self {
        let namespace = manager.and_then(|manager| {
            let parts: Vec<_> = manager.name.split('/').collect();
            let [_kind, namespace, _name] = parts[..] else { return None };
            Some(namespace.to_owned())
        });
        Self { application: application.clone(), namespace }
    }

    /// Namespaces are compared only if both owners have one, so that a manifest can replace an
    /// object that was created by hand.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let namespaces = self.namespace.as_ref().zip(other.namespace.as_ref());
        self.application == other.application && namespaces.is_none_or(|(one, other)| one == other)
    }
}

/// Who must create a missing topic or group, for a subscription or a token that names it to apply.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ExpectedOwner {
    /// An admin granted the name while no object had that name.
    Anyone,
    /// The owner of the deleted object that had the name.
    Owner(Owner),
    /// The deleted object's owner is unknown, or is an application that has been deleted too.
    Nobody,
}

/// The expected owners, by the name of the missing topic or group.
pub type ExpectedOwners = BTreeMap<Name, ExpectedOwner>;
