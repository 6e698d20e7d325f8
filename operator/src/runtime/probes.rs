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

const MAX_CONNECTIONS: usize = 256;
/// A connection carries one request, and is closed after this long at the latest.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The state behind the health, readiness and metrics endpoints.
#[derive(Default)]
pub struct Probes {
    pub metrics: Metrics,
    ready: AtomicBool,
}

impl Probes {
    /// Reports that the process is able to lead. A standby is ready too. Otherwise a rolling update
    /// would never end: it stops the old leader only after the new pod is ready.
    pub fn set_ready(&self) {
        self.ready.store(true, Ordering::Relaxed);
    }

    /// Serves requests forever.
    pub async fn serve(self: Arc<Self>, mut listener: TcpListener) {
        let routes = Router::new()
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics))
            .with_state(self);
        let mut connections = JoinSet::new();
        loop {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
            let (socket, _) = axum::serve::Listener::accept(&mut listener).await;
            let service = TowerToHyperService::new(routes.clone());
            let connection = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(socket), service);
            connections.spawn(tokio::time::timeout(CONNECTION_TIMEOUT, connection));
        }
    }
}

async fn readiness(State(probes): State<Arc<Probes>>) -> impl IntoResponse {
    if probes.ready.load(Ordering::Relaxed) {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "waiting for the API server\n")
    }
}

async fn metrics(State(probes): State<Arc<Probes>>) -> Result<impl IntoResponse, StatusCode> {
    let page = probes.metrics.render().map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], page))
}
