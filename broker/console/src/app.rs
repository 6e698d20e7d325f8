//! What the pages share.

use std::sync::Arc;

use rowmq_net::Context;
use rowmq_service::Service;

/// How browsers reach the broker. The console needs this for cookies, and for the commands that it
/// shows.
pub struct Site {
    pub has_tls: bool,
    /// Empty, or a path such as `/rowmq`.
    pub path_prefix: String,
}

pub(crate) struct App {
    pub service: Service,
    pub net: Arc<Context>,
    pub site: Site,
}
