//! What the routes share.

use std::sync::Arc;

use axum::extract::State;
use rowmq_net::Context;
use rowmq_service::Service;

pub(crate) struct App {
    pub service: Service,
    pub net: Arc<Context>,
}

pub(crate) type Shared = State<Arc<App>>;
