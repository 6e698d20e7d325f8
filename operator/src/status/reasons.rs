//! Every `reason` that a resource's conditions can have.

use super::{Ready, Reason};

impl Reason {
    pub const INVALID_SPEC: Self = Self::stalled("InvalidSpec");

    // These reasons are mainly about a `BrokerCluster`.
    pub const TOKEN_NOT_FOUND: Self = Self::waiting("TokenNotFound");
    pub const SECRET_NOT_FOUND: Self = Self::waiting("SecretNotFound");
    pub const SECRET_INVALID: Self = Self::stalled("SecretInvalid");
    pub const FOREIGN_OBJECT: Self = Self::stalled("ForeignObject").polled();
    pub const KUBERNETES_REFUSED: Self = Self::stalled("KubernetesRefused").polled();
    pub const ROLLING_OUT: Self = Self::waiting("RollingOut");
    pub const ROLLOUT_FAILED: Self = Self::stalled("RolloutFailed");
    pub const BROKERS_NOT_READY: Self = Self::waiting("BrokersNotReady");
    pub const STOPPED: Self = Self::stalled("Stopped");

    // These reasons are mainly about the resources that configure a broker.
    pub const POLICY_NOT_FOUND: Self = Self::waiting("PolicyNotFound");
    pub const POLICY_INVALID: Self = Self::stalled("PolicyInvalid");
    pub const CLUSTER_NOT_FOUND: Self = Self::waiting("ClusterNotFound");
    pub const CLUSTER_NOT_READY: Self = Self::waiting("ClusterNotReady");
    pub const NAMESPACE_NOT_ALLOWED: Self = Self::stalled("NamespaceNotAllowed");
    pub const UNAUTHORIZED: Self = Self::stalled("Unauthorized").polled();
    pub const BROKER_UNAVAILABLE: Self = Self::waiting("BrokerUnavailable").polled();
    pub const BROKER_REFUSED: Self = Self::stalled("BrokerRefused").polled();
    pub const MESSAGES_REMAIN: Self = Self::waiting("MessagesRemain").polled();
    pub const NAME_TAKEN: Self = Self::stalled("NameTaken").polled();
    pub const ADOPTION_NEEDED: Self = Self::stalled("AdoptionNeeded").polled();
    pub const CONSENT_NEEDED: Self = Self::stalled("ConsentNeeded").polled();
    pub const ACCESS_DENIED: Self = Self::stalled("AccessDenied");
    pub const TOPIC_NOT_FOUND: Self = Self::waiting("TopicNotFound");
    pub const GROUP_NOT_FOUND: Self = Self::waiting("GroupNotFound");
    pub const SECRET_TAKEN: Self = Self::stalled("SecretTaken");

    /// The reasons of a resource whose name has another owner.
    pub const OWNERSHIP_REASONS: [Self; 3] =
        [Self::NAME_TAKEN, Self::ADOPTION_NEEDED, Self::CONSENT_NEEDED];
    /// The reasons of a resource that may not use a topic or a group.
    pub const ACCESS_REASONS: [Self; 3] =
        [Self::ACCESS_DENIED, Self::TOPIC_NOT_FOUND, Self::GROUP_NOT_FOUND];
}

impl Ready {
    pub fn connected() -> Self {
        Self::new("Connected", "The broker answers and accepts the operator")
    }

    pub fn valid() -> Self {
        Self::new("Valid", "The policy can be used")
    }

    pub fn applied() -> Self {
        Self::new("Applied", "The broker has this configuration")
    }
}
