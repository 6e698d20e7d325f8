//! The pace of each route of notices, which all brokers share.

use rowmq_engine::Millis;

use crate::{Result, Session, tables::counters::Counter};

impl Session {
    /// Locks a route, and gives the time before which nothing may be sent on it.
    pub async fn lock_route(&mut self, route: &str) -> Result<Millis> {
        self.lock_counter(Counter::RouteHold(route)).await
    }

    pub async fn hold_route(&mut self, route: &str, until: Millis) -> Result<()> {
        self.set_counter(Counter::RouteHold(route), until).await
    }
}
