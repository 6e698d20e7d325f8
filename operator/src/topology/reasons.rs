//! What the conditions of the things in a broker can say.

use crate::status::{Reason, Success};

impl Reason {
    pub const POLICY_NOT_FOUND: Self = Self::waiting("PolicyNotFound");
    pub const POLICY_INVALID: Self = Self::stalled("PolicyInvalid");
    pub const CLUSTER_NOT_FOUND: Self = Self::waiting("ClusterNotFound");
    pub const CLUSTER_NOT_READY: Self = Self::waiting("ClusterNotReady");
    pub const NAMESPACE_NOT_ALLOWED: Self = Self::stalled("NamespaceNotAllowed");
    pub const UNAUTHORIZED: Self = Self::stalled("Unauthorized").polled();
    pub const BROKER_UNAVAILABLE: Self = Self::waiting("BrokerUnavailable").polled();
    pub const BROKER_REFUSED: Self = Self::stalled("BrokerRefused").polled();
    pub const MESSAGES_REMAIN: Self = Self::waiting("MessagesRemain").polled();
}

impl Success {
    pub fn valid() -> Self {
        Self::new("Valid", "The policy can be used")
    }

    pub fn applied() -> Self {
        Self::new("Applied", "The broker has this configuration")
    }
}
