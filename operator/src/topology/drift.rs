//! Finds the resources whose configuration has changed or vanished in the broker.

use std::collections::HashMap;

use rowmq_api::Name;

use super::{placed::Placed, plan::desired};
use crate::kinds::Object;

/// A resource that is not ready does not count: its watches or its backoff will wake it.
pub fn has_drifted<S: Placed>(
    object: &Object<S>,
    policy: Option<&Object<S::Policy>>,
    in_broker: &HashMap<Name, S::Stored>,
) -> bool {
    object.status.is_ready()
        && desired(object, policy).is_ok_and(|(name, spec)| in_broker.get(&name) != Some(&spec))
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;
    use rowmq_api::{TopicSpec, resource::TopicResource};
    use serde_json::json;

    use super::*;
    use crate::{kinds::fixture, status::Success};

    #[test]
    fn only_ready_resources_that_differ_have_drifted() {
        let in_broker = [("orders".parse().unwrap(), TopicSpec::default().stored())].into();
        let drifted = |name: &str, spec| {
            let mut topic = fixture::<TopicResource>(name, spec);
            assert!(!has_drifted(&topic, None, &in_broker), "it is not ready yet");
            let applied = Ok(Success::applied());
            topic.status = topic.status.after(&applied, 1, Timestamp::MIN);
            has_drifted(&topic, None, &in_broker)
        };
        assert!(!drifted("orders", json!({})));
        assert!(!drifted("orders", json!({"archive": {"retention": "168h"}})));
        assert!(drifted("orders", json!({"owner": "me"})));
        assert!(drifted("missing", json!({})));
    }
}
