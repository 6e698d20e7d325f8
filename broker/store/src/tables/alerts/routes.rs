//! The rate limit of each route of notices, which all brokers share.

use rowmq_engine::Millis;

use crate::{Result, Session, tables::counters::Counter};

impl Session {
    /// Locks a route, and returns the time before which nothing may be sent on the route.
    pub async fn lock_route_hold(&mut self, route: &str) -> Result<Millis> {
        self.lock_counter(Counter::RouteHold(route)).await.map(Millis)
    }

    pub async fn upsert_route_hold(&mut self, route: &str, until: Millis) -> Result<()> {
        self.upsert_counter(Counter::RouteHold(route), until.0).await
    }
}
