//! What a topic lets other namespaces do.

use std::collections::HashSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, invalid::check_count};

/// The most entries in a topic's `access`.
pub(super) const MAX_GRANTS: usize = 256;

/// What the resources of one namespace may do with a topic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Access {
    /// A namespace, or "*" for all.
    #[schemars(length(max = 63), pattern(r"^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$"))]
    pub namespace: String,
    /// Whether its AccessTokens may publish to the topic.
    #[serde(default)]
    pub publish: bool,
    /// Whether its ConsumerGroups may subscribe to the topic.
    #[serde(default)]
    pub consume: bool,
}

impl Access {
    /// Whether this entry applies to `namespace`.
    pub fn covers(&self, namespace: &str) -> bool {
        self.namespace == "*" || self.namespace == namespace
    }
}

pub(super) fn check_access(access: &[Access]) -> Result<(), Invalid> {
    check_count("access", access.len(), MAX_GRANTS)?;
    let mut seen = HashSet::new();
    for (index, Access { namespace, .. }) in access.iter().enumerate() {
        let refuse = |reason| Err(Invalid::new(format!("access[{index}].namespace"), reason));
        if namespace != "*" && !is_label(namespace) {
            return refuse("must be a namespace's name, or \"*\" for all");
        }
        if !seen.insert(namespace) {
            return refuse("is listed twice; keep one");
        }
    }
    Ok(())
}

fn is_label(text: &str) -> bool {
    text.len() <= 63 && !text.contains('.') && super::is_object_name(text)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_namespace_is_named_properly_and_once() {
        let check = |namespaces: &[&str]| {
            let entry =
                |namespace| serde_json::from_value(json!({"namespace": namespace})).unwrap();
            check_access(&namespaces.iter().map(entry).collect::<Vec<_>>())
        };
        assert_eq!(check(&["billing", "team-2", "*"]), Ok(()));
        for bad in ["billing", "", "Bank", "team-*", "a.b", "-a"] {
            assert_eq!(check(&["billing", bad]).unwrap_err().field, "access[1].namespace");
        }
    }
}
