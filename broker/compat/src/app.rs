//! What the routes share.

use std::sync::Arc;

use axum::{extract::State, http::HeaderMap};
use rowmq_api::Problem;
use rowmq_net::Context;
use rowmq_service::{Handle, Service};

pub(crate) struct App {
    pub service: Service,
    pub net: Arc<Context>,
}

pub(crate) type Shared = State<Arc<App>>;

impl App {
    /// Returns the handle of the caller who sent `token`. Each protocol carries its token in its
    /// own way.
    pub fn handle(&self, headers: &HeaderMap, token: &[u8]) -> Result<Handle, Problem> {
        self.net.check_origin(headers)?;
        Ok(self.service.handle_for_token(token))
    }
}
