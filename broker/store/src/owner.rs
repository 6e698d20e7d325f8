//! Who owns a topic or a group, and who may create one that a token or a subscription already
//! names.

use std::collections::BTreeMap;

use rowmq_api::{Kind, Manager, Name};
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

/// The topics and groups that were last deleted from a user's applications, oldest first. A name
/// that is auto-created again returns to its application, even if no token or group names it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct DeletedNames(Vec<DeletedName>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct DeletedName {
    kind: String,
    name: Name,
    application: Name,
}

impl DeletedName {
    fn is(&self, kind: Kind, name: &Name) -> bool {
        self.name == *name && self.kind == kind.to_string()
    }
}

impl DeletedNames {
    const MAX_NAMES: usize = 100;

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn application_of(&self, kind: Kind, name: &Name) -> Option<&Name> {
        self.0.iter().find(|it| it.is(kind, name)).map(|it| &it.application)
    }

    /// Forgets the names of all but these applications.
    pub fn keep_only(&mut self, applications: &[Name]) {
        self.0.retain(|it| applications.contains(&it.application));
    }

    /// Records the application that a deleted object had. `None` forgets the name.
    pub fn set(&mut self, kind: Kind, name: &Name, application: Option<Name>) {
        self.0.retain(|it| !it.is(kind, name));
        let (kind, name) = (kind.to_string(), name.clone());
        self.0.extend(application.map(|application| DeletedName { kind, name, application }));
        self.0.drain(..self.0.len().saturating_sub(Self::MAX_NAMES));
    }
}
