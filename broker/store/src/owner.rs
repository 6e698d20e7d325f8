//! Whose a topic or a group is, and whose it must be for an older grant of its name to hold.

use std::collections::BTreeMap;

use rowmq_api::{Manager, Name};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub application: Option<String>,
    /// That of the operator's resource which manages the object.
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

    /// A namespace counts only against another, so that a manifest can replace what was made by hand.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let namespaces = self.namespace.as_ref().zip(other.namespace.as_ref());
        self.application == other.application && namespaces.is_none_or(|(one, other)| one == other)
    }
}

/// Who must create a missing topic or group for a subscription or a token that names it to hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Expected {
    /// An admin granted the name while nothing had it.
    Anyone,
    /// The owner of what was deleted.
    Owner(Owner),
    /// That owner is unknown, or is an application that has been deleted too.
    Nobody,
}

/// By the name of what is missing.
pub type Expectations = BTreeMap<Name, Expected>;
