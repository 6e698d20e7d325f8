//! The routes of alerts and mirrors.

use axum::{extract::State, routing::get};
use rowmq_api::{Cluster, Incidents, PageQuery};

use super::{
    Route, Shared,
    answer::{Answer, Json},
    extract::Query,
    guard::Needs,
};

pub(super) fn routes() -> Vec<Route> {
    vec![("/v1/alerts", Needs::Admin, get(alerts)), ("/v1/cluster", Needs::AnyToken, get(cluster))]
}

async fn alerts(State(app): Shared, Query(query): Query<PageQuery>) -> Answer<Incidents> {
    Ok(Json(app.broker.alerts(&query).await?))
}

async fn cluster(State(app): Shared, _: Query) -> Answer<Cluster> {
    Ok(Json(app.broker.cluster().await?))
}
