//! The background jobs of alerting.
//!
//! `monitor` reads the stats, and stores conditions and notices. `courier` sends the stored notices
//! of one route.

mod courier;
mod monitor;

use std::sync::Arc;

use self::{courier::Courier, monitor::Monitor};
use super::Background;
use crate::broker::Broker;

pub(crate) fn start(background: &mut Background, broker: &Arc<Broker>) {
    let couriers: Vec<_> = broker.channels.routes().map(Courier::new).map(Arc::new).collect();
    for courier in &couriers {
        background.spawn(broker, courier.clone());
    }
    background.spawn(broker, Arc::new(Monitor::new(broker.channels.interval, couriers)));
}
