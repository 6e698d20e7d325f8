//! The routes of topics, groups and tokens.

use axum::{Extension, extract::State, http::StatusCode};
use rowmq_api::{
    Edit, GroupSpec, Groups, IssuedToken, Kind, Manager, PageQuery, TokenSpec, Tokens, TopicSpec,
    Topics,
};

use super::{
    Shared,
    answer::{Answer, Json, Refusal},
    extract::{Names, Query, Valid},
};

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
    Query(edit): Query<Edit>,
    Valid(spec): Valid<TopicSpec>,
) -> Answer<TopicSpec> {
    Ok(Json(app.broker.put_topic(&name, spec, &edit).await?))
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
    Query(edit): Query<Edit>,
    Valid(spec): Valid<GroupSpec>,
) -> Answer<GroupSpec> {
    Ok(Json(app.broker.put_group(&name, spec, &edit).await?))
}

pub(super) async fn tokens(State(app): Shared, Query(query): Query<PageQuery>) -> Answer<Tokens> {
    Ok(Json(app.broker.tokens(&query).await?))
}

pub(super) async fn token(
    State(app): Shared,
    Names([name]): Names<1>,
    _: Query,
) -> Answer<TokenSpec> {
    Ok(Json(app.broker.snapshot().await?.token(&name)?.spec.clone()))
}

pub(super) async fn put_token(
    State(app): Shared,
    Names([name]): Names<1>,
    Query(edit): Query<Edit>,
    Valid(spec): Valid<TokenSpec>,
) -> Answer<IssuedToken> {
    Ok(Json(app.broker.put_token(&name, spec, &edit).await?))
}

pub(super) async fn delete(
    State(app): Shared,
    Extension(kind): Extension<Kind>,
    Names([name]): Names<1>,
    Query(edit): Query<Edit>,
) -> Result<StatusCode, Refusal> {
    app.broker.delete(kind, &name, &edit).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn manager(
    State(app): Shared,
    Extension(kind): Extension<Kind>,
    Names([name]): Names<1>,
    _: Query,
) -> Answer<Option<Manager>> {
    Ok(Json(app.broker.manager(kind, &name).await?))
}

pub(super) async fn orphan(
    State(app): Shared,
    Extension(kind): Extension<Kind>,
    Names([name]): Names<1>,
    Query(edit): Query<Edit>,
) -> Result<StatusCode, Refusal> {
    app.broker.orphan(kind, &name, &edit).await?;
    Ok(StatusCode::NO_CONTENT)
}
