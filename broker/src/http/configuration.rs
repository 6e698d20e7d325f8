//! The routes of topics and groups.

use axum::{extract::State, http::StatusCode};
use rowmq_api::{GroupSpec, Groups, PageQuery, TopicSpec, Topics};

use super::{
    Shared,
    answer::{Answer, Json, Refusal},
    extract::{Force, Names, Query, Valid},
};
use crate::service::Put;

pub(super) async fn topics(State(app): Shared, Query(query): Query<PageQuery>) -> Answer<Topics> {
    Ok(Json(app.broker.topics(&query).await?))
}

pub(super) async fn topic(
    State(app): Shared,
    Names([name]): Names<1>,
    _: Query,
) -> Answer<TopicSpec> {
    Ok(Json(app.broker.snapshot().await?.topic(&name)?.spec.clone()))
}

pub(super) async fn put_topic(
    State(app): Shared,
    Names([name]): Names<1>,
    _: Query,
    Valid(spec): Valid<TopicSpec>,
) -> Answer<TopicSpec> {
    Ok(Json(app.broker.put_topic(&name, spec, Put::Replace).await?))
}

pub(super) async fn delete_topic(
    State(app): Shared,
    Names([name]): Names<1>,
    Query(Force { force }): Query<Force>,
) -> Result<StatusCode, Refusal> {
    app.broker.delete_topic(&name, force).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn groups(State(app): Shared, Query(query): Query<PageQuery>) -> Answer<Groups> {
    Ok(Json(app.broker.groups(&query).await?))
}

pub(super) async fn group(
    State(app): Shared,
    Names([name]): Names<1>,
    _: Query,
) -> Answer<GroupSpec> {
    Ok(Json(app.broker.snapshot().await?.group(&name)?.spec.clone()))
}

pub(super) async fn put_group(
    State(app): Shared,
    Names([name]): Names<1>,
    Query(Force { force }): Query<Force>,
    Valid(spec): Valid<GroupSpec>,
) -> Answer<GroupSpec> {
    let put = if force { Put::Force } else { Put::Replace };
    Ok(Json(app.broker.put_group(&name, spec, put).await?))
}

pub(super) async fn delete_group(
    State(app): Shared,
    Names([name]): Names<1>,
    Query(Force { force }): Query<Force>,
) -> Result<StatusCode, Refusal> {
    app.broker.delete_group(&name, force).await?;
    Ok(StatusCode::NO_CONTENT)
}
