//! The routes of the registry.

use axum::{Extension, response::NoContent};
use rowmq_api::{
    Brokers, Consumer, Consumers, PageQuery, ProducerQuery, Producers, Registration, Settings,
};
use rowmq_net::{Json, ProblemResponse};
use rowmq_service::Handle;

use crate::{
    openapi::route::{Route, route},
    request::{
        extract::{Names, Query, Valid},
        guard::Access::{Admin, AnyToken, Consume, ConsumeToRead, ObserveToRead},
    },
    response::JsonResult,
};

#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    vec![
        route("/v1/registry/groups/{group}/consumers", ConsumeToRead)
            .get(consumers, "listConsumers", "List a group's live consumers"),
        route("/v1/registry/groups/{group}/consumers/{id}", Consume)
            .put(register, "register", "Register a consumer, or renew it")
            .delete(deregister, "deregister", "Remove a consumer, and release its leases"),
        route("/v1/registry/producers", ObserveToRead)
            .get(producers, "listProducers", "List who has published within a day"),
        route("/v1/settings", Admin).get(settings, "getSettings", "Read this broker's settings"),
        route("/v1/registry/brokers", AnyToken).get(brokers, "listBrokers", "List the live brokers"),
    ]
}

async fn register(
    Extension(handle): Extension<Handle>,
    Names([group, id]): Names<2>,
    _: Query,
    Valid(registration): Valid<Registration>,
) -> JsonResult<Consumer> {
    Ok(Json(handle.register(&group, &id, registration).await?))
}

async fn deregister(
    Extension(handle): Extension<Handle>,
    Names([group, id]): Names<2>,
    _: Query,
) -> Result<NoContent, ProblemResponse> {
    handle.deregister(&group, &id).await?;
    Ok(NoContent)
}

async fn consumers(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    Query(query): Query<PageQuery>,
) -> JsonResult<Consumers> {
    Ok(Json(handle.consumers(&group, &query).await?))
}

async fn brokers(Extension(handle): Extension<Handle>, _: Query) -> JsonResult<Brokers> {
    Ok(Json(handle.brokers().await?))
}

async fn producers(
    Extension(handle): Extension<Handle>,
    Query(query): Query<ProducerQuery>,
) -> JsonResult<Producers> {
    Ok(Json(handle.producers(&query).await?))
}

async fn settings(Extension(handle): Extension<Handle>, _: Query) -> JsonResult<Settings> {
    Ok(Json(handle.settings().await?))
}
