//! A token for one application, delivered in a Secret.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ClusterRef, OBJECT_NAME, check_object_name};
use crate::{
    Invalid, Name, Validate,
    invalid::{check_bytes, check_count},
    limits,
};

/// A token that may publish to some topics and consume as some groups.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct TokenResource {
    /// The BrokerCluster to use. Immutable.
    pub cluster_ref: ClusterRef,
    /// By default the resource's own. In the broker it follows the namespace and a dot. Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    /// The topics that it may publish to, by their names in the broker.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = limits::TOKEN_SCOPE), extend("x-kubernetes-list-type" = "set"))]
    pub publish: Vec<Name>,
    /// The groups of this namespace that it may consume as, by their names in the broker.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = limits::TOKEN_SCOPE), extend("x-kubernetes-list-type" = "set"))]
    pub consume: Vec<Name>,
    /// Whether it may read metrics, stats and lists. Only in the BrokerCluster's own namespace.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub read: bool,
    /// The application that the token belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub application: Option<String>,
    /// The Secret to create, with ROWMQ_URL and ROWMQ_TOKEN. By default it has the resource's name.
    /// Immutable.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,
}

impl TokenResource {
    /// The name in the broker of the resource called `own_name`. A namespace has no dot, so two
    /// namespaces can never produce the same name.
    pub fn broker_name(&self, namespace: &str, own_name: &str) -> Result<Name, Invalid> {
        let name = format!("{namespace}.{}", self.name.as_deref().unwrap_or(own_name));
        name.parse().map_err(|_| {
            let reason = "is too long once the namespace is put before it; set a shorter one";
            Invalid::new("spec.name", reason)
        })
    }
}

impl Validate for TokenResource {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("publish", self.publish.len(), limits::TOKEN_SCOPE)?;
        check_count("consume", self.consume.len(), limits::TOKEN_SCOPE)?;
        check_bytes("application", self.application.as_deref(), limits::TEXT_BYTES)?;
        self.secret_name.iter().try_for_each(|name| check_object_name("secretName", name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_in_the_broker_always_starts_with_the_namespace() {
        let mut token = TokenResource::default();
        assert_eq!(token.broker_name("shop", "app").unwrap().as_str(), "shop.app");
        assert_eq!(token.broker_name("shop", &"x".repeat(253)).unwrap_err().field, "spec.name");
        token.name = "bank.app".parse().ok();
        assert_eq!(token.broker_name("shop", "app").unwrap().as_str(), "shop.bank.app");
    }
}
