//! What a `BrokerCluster`'s conditions can say.

use crate::status::{Ready, Reason};

impl Reason {
    pub const TOKEN_NOT_FOUND: Self = Self::waiting("TokenNotFound");
    pub const SECRET_NOT_FOUND: Self = Self::waiting("SecretNotFound");
    pub const SECRET_INVALID: Self = Self::stalled("SecretInvalid");
    pub const FOREIGN_OBJECT: Self = Self::stalled("ForeignObject").polled();
    pub const KUBERNETES_REFUSED: Self = Self::stalled("KubernetesRefused").polled();
    pub const ROLLING_OUT: Self = Self::waiting("RollingOut");
    pub const ROLLOUT_FAILED: Self = Self::stalled("RolloutFailed");
    pub const BROKERS_NOT_READY: Self = Self::waiting("BrokersNotReady");
    pub const STOPPED: Self = Self::stalled("Stopped");
}

impl Ready {
    pub fn connected() -> Self {
        Self::new("Connected", "The broker answers and accepts the operator")
    }
}
