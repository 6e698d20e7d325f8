//! Serves `/healthz`, `/readyz` and `/metrics`.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::get,
};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{net::TcpListener, task::JoinSet};

use super::Metrics;

const CONNECTIONS: usize = 256;
/// A connection carries one request, and is closed after this long in any case.
const DEADLINE: Duration = Duration::from_secs(5);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// What the process tells about itself.
#[derive(Default)]
pub struct Vitals {
    pub metrics: Metrics,
    ready: AtomicBool,
}

impl Vitals {
    /// Says that the process could do the work. A standby is ready too: a rolling update would
    /// otherwise wait for it while the old leader waits to be stopped.
    pub fn set_ready(&self) {
        self.ready.store(true, Ordering::Relaxed);
    }

    /// Answers requests for ever.
    pub async fn serve(self: Arc<Self>, mut listener: TcpListener) {
        let routes = Router::new()
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics))
            .with_state(self);
        let mut connections = JoinSet::new();
        loop {
            while connections.try_join_next().is_some() {}
            if connections.len() >= CONNECTIONS {
                connections.join_next().await;
            }
            let (socket, _) = axum::serve::Listener::accept(&mut listener).await;
            let service = TowerToHyperService::new(routes.clone());
            let exchange = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(socket), service);
            connections.spawn(tokio::time::timeout(DEADLINE, exchange));
        }
    }
}

async fn readiness(State(vitals): State<Arc<Vitals>>) -> impl IntoResponse {
    if vitals.ready.load(Ordering::Relaxed) {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "waiting for the API server\n")
    }
}

async fn metrics(State(vitals): State<Arc<Vitals>>) -> Result<impl IntoResponse, StatusCode> {
    let page = vitals.metrics.render().map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], page))
}
