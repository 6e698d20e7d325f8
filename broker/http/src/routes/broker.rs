//! The routes about the broker itself: its probes, its metrics and its OpenAPI document.

use std::sync::OnceLock;

use axum::{Extension, extract::State};
use rowmq_api::{Code, Problem};
use rowmq_net::{Json, ProblemResponse};
use rowmq_service::Handle;

use crate::{
    app::Shared,
    openapi::{
        Document,
        route::{Route, route},
    },
    request::{extract::Query, guard::Access},
    response::{JsonResult, Liveness, MetricsText},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route("/v1/openapi.json", None).get(document, "getOpenApi", "Read this document"),
        route("/metrics", Access::ObserveAll).get(metrics, "getMetrics", "Scrape the metrics"),
    ]
}

pub(super) fn probes() -> Vec<Route> {
    vec![
        route("/healthz", None).get(alive, "checkHealth", "Ask whether the process serves"),
        route("/readyz", None).get(ready, "checkReadiness", "Ask whether it can take requests"),
    ]
}

async fn document(_: Query) -> &'static Document {
    static DOCUMENT: OnceLock<Document> = OnceLock::new();
    DOCUMENT.get_or_init(|| Document::of(super::api().into_iter().chain([super::probes()])))
}

async fn metrics(Extension(handle): Extension<Handle>) -> Result<MetricsText, ProblemResponse> {
    Ok(MetricsText(handle.metrics().await?))
}

/// Does not check the database, because restarting a broker would not bring the database back.
async fn alive() -> Json<Liveness> {
    Json(Liveness { status: "ok".into() })
}

async fn ready(State(app): Shared) -> JsonResult<Liveness> {
    if app.net.stopping.is_cancelled() {
        return Err(Problem::new(Code::Unavailable, "the broker is stopping").into());
    }
    app.service.check_ready()?;
    Ok(alive().await)
}
