//! What a `BrokerCluster`'s conditions can say.

use crate::status::{Reason, Success};

impl Reason {
    pub const TOKEN_NOT_FOUND: Self = Self::waiting("TokenNotFound");
}

impl Success {
    pub fn connected() -> Self {
        Self::new("Connected", "The broker answers and accepts the operator")
    }
}
