//! The routes of the registry.

use axum::{Extension, extract::State, http::StatusCode};
use rowmq_api::{Brokers, Consumer, Consumers, PageQuery, Registration};

use super::{
    Shared,
    answer::{Answer, Json, Refusal},
    extract::{Names, Query, Valid},
};
use crate::service::Caller;

pub(super) async fn register(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([group, id]): Names<2>,
    _: Query,
    Valid(registration): Valid<Registration>,
) -> Answer<Consumer> {
    Ok(Json(app.broker.register(&caller, &group, &id, registration).await?))
}

pub(super) async fn deregister(
    State(app): Shared,
    Names([group, id]): Names<2>,
    _: Query,
) -> Result<StatusCode, Refusal> {
    app.broker.deregister(&group, &id).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn consumers(
    State(app): Shared,
    Names([group]): Names<1>,
    Query(query): Query<PageQuery>,
) -> Answer<Consumers> {
    Ok(Json(app.broker.consumers(&group, &query).await?))
}

pub(super) async fn brokers(State(app): Shared, _: Query) -> Answer<Brokers> {
    Ok(Json(app.broker.brokers().await?))
}
