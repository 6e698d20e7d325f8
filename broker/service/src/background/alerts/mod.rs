//! The background jobs of alerting.
//!
//! `monitor` reads the stats, and stores conditions and notices. `sender` sends the stored notices
//! of one route.

mod monitor;
mod sender;

use std::sync::Arc;

use self::{monitor::Monitor, sender::NoticeSender};
use super::Background;
use crate::broker::Broker;

pub(crate) fn start(background: &mut Background, broker: &Arc<Broker>) {
    let senders: Vec<_> = broker.channels.routes().map(NoticeSender::new).map(Arc::new).collect();
    for sender in &senders {
        background.spawn(broker, sender.clone());
    }
    background.spawn(broker, Arc::new(Monitor::new(broker.channels.interval, senders)));
}
