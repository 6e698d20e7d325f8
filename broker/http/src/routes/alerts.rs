//! The routes of alerts and mirrors.

use axum::Extension;
use rowmq_api::{Cluster, Incidents, PageQuery};
use rowmq_net::Json;
use rowmq_service::Handle;

use crate::{
    openapi::route::{Route, route},
    request::{
        extract::Query,
        guard::Access::{AnyToken, ObserveToRead},
    },
    response::JsonResult,
};

#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    vec![
        route("/v1/alerts", ObserveToRead).get(alerts, "listAlerts", "List the open incidents"),
        route("/v1/cluster", AnyToken).get(cluster, "getCluster", "Identify the brokers' database"),
    ]
}

async fn alerts(
    Extension(handle): Extension<Handle>,
    Query(query): Query<PageQuery>,
) -> JsonResult<Incidents> {
    Ok(Json(handle.alerts(&query).await?))
}

async fn cluster(Extension(handle): Extension<Handle>, _: Query) -> JsonResult<Cluster> {
    Ok(Json(handle.cluster().await?))
}
