//! The protocols of XXL-MQ and KapokMQ, so that their clients connect unchanged.
//!
//! Each module turns its protocol's calls into the service's general operations, and keeps the
//! protocol's quirks to itself.
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod app;
mod body_text;
mod decode;
mod kapok;
mod xxl;

use std::sync::Arc;

use axum::Router;
use rowmq_api::Compat;
use rowmq_net::Context;
use rowmq_service::Service;

use self::app::App;

/// The routes of the `enabled` protocols.
pub fn router(enabled: &[Compat], service: Service, net: Arc<Context>) -> Router {
    let app = Arc::new(App { service, net });
    let mut router = Router::new();
    if enabled.contains(&Compat::XxlMq) {
        router = router.merge(xxl::router());
    }
    if enabled.contains(&Compat::KapokMq) {
        router = router.merge(kapok::router(&app));
    }
    router.with_state(app)
}
