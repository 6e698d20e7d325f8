//! Finds the resources that need a reconcile, given all of their broker's configuration.

use rowmq_api::{TokenSpec, resource::TokenResource};

use super::{access::AccessCheck, ownership::check_ownership, peers::Peers, plan::desired};
use crate::{
    broker::{Entries, is_applied},
    kinds::Object,
    resources::{BrokerResource, TopicOrGroup},
    status::{Fault, Reason},
};

pub fn has_drifted<S: TopicOrGroup>(
    object: &Object<S>,
    policy: Option<&Object<S::Policy>>,
    in_broker: &Entries<S::Stored>,
    peers: &Peers<S>,
    access_check: &AccessCheck,
) -> bool {
    let Ok((name, spec)) = desired(object, policy) else { return false };
    let entry = in_broker.get(&name);
    let allowed = check_ownership(object, &name, entry, peers)
        .and_then(|_| access_check.check_subscriptions(S::subscriptions(&spec)));
    is_stale(object, allowed.is_ok() && !is_applied(object, entry, &spec), allowed)
}

/// `sha256` is the hash of the token in the resource's Secret, or `None` until the Secret was read.
pub fn token_has_drifted(
    token: &Object<TokenResource>,
    sha256: Option<String>,
    in_broker: &Entries<TokenSpec>,
    access_check: &AccessCheck,
) -> bool {
    let (Ok(spec), Ok(name)) = (token.valid_spec(), token.broker_name()) else { return false };
    let (mut granted, allowed) =
        access_check.allowed_scope(&spec.publish, &spec.consume, spec.read);
    (granted.sha256, granted.application) = (sha256, spec.application.clone());
    is_stale(token, !is_applied(token, in_broker.get(&name), &granted), allowed)
}

/// Whether a reconcile would change the broker or the status. Of the resources that are not ready,
/// only those with a fault of ownership or access count. A watch or the backoff enqueues the
/// others.
fn is_stale<S: BrokerResource>(
    object: &Object<S>,
    must_write: bool,
    allowed: Result<(), Fault>,
) -> bool {
    let Some(ready) = object.status.ready() else { return false };
    if object.status.is_ready() {
        return must_write || allowed.is_err();
    }
    let mut decided_here = Reason::OWNERSHIP_REASONS.iter().chain(&Reason::ACCESS_REASONS);
    decided_here.any(|reason| reason.name() == ready.reason)
        && (must_write || allowed.err().is_none_or(|fault| fault.message != ready.message))
}

#[cfg(test)]
mod tests {
    use k8s_openapi::jiff::Timestamp;

    use super::*;
    use crate::{
        broker::Inventory,
        status::{Readiness, Ready},
        topology::fixtures::*,
    };

    fn drifted(status: &Readiness, entry: Entry) -> bool {
        let (cluster, mut topic) = (cluster(), orders("shop"));
        topic.status = topic.status.after(status, 1, Timestamp::MIN);
        let topics = entry.into_iter().map(|entry| (name("orders"), entry)).collect();
        let (inventory, topics) = (&Inventory { topics, groups: [].into() }, &peers(&cluster, &[]));
        has_drifted(
            &topic,
            None,
            &inventory.topics,
            topics,
            &AccessCheck { namespace: "shop", inventory, topics },
        )
    }

    #[test]
    fn a_ready_resource_has_drifted_unless_the_broker_holds_it() {
        let (ready, own) = (Ok(Ready::applied()), "Topic/shop/orders");
        assert!(!drifted(&ready, managed(own)));
        let mut edited = managed(own).unwrap();
        edited.spec.owner = Some("me".to_owned());
        for entry in [Some(edited), None, unmanaged(), orphaned(own), managed("Topic/bank/a")] {
            assert!(drifted(&ready, entry));
        }
    }

    #[test]
    fn only_a_refusal_that_no_longer_holds_wakes_a_failing_resource() {
        let (cluster, theirs) = (cluster(), managed("Topic/bank/a"));
        let taken = check_ownership(
            &orders("shop"),
            &name("orders"),
            theirs.as_ref(),
            &peers(&cluster, &[]),
        );
        let taken = Err(taken.unwrap_err());
        assert!(!drifted(&taken, theirs) && drifted(&taken, None));
        assert!(!drifted(&Err(Fault::new(Reason::BROKER_REFUSED, "why")), None));
    }
}
