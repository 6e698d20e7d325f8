//! The routes of topics, groups and tokens.

use axum::{Extension, response::NoContent};
use rowmq_api::{
    Discards, Edit, GroupSpec, Groups, IssuedToken, Kind, Manager, Named, PageQuery, TokenSpec,
    Tokens, TopicSpec, Topics,
};
use rowmq_net::{Json, ProblemResponse};
use rowmq_service::Handle;

use crate::{
    openapi::route::{Route, route},
    request::{
        condition::Condition,
        extract::{Names, Nothing, Query, Valid},
        guard::Access::{ConsumeToRead, ObserveToRead, Person, PublishToRead},
    },
    response::{JsonResult, TaggedResult},
};

#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    vec![
        route("/v1/topics", ObserveToRead).get(topics, "listTopics", "List the topics"),
        route("/v1/topics/{name}", PublishToRead)
            .get(topic, "getTopic", "Read a topic's spec")
            .put(put_topic, "putTopic", "Create a topic, or replace its spec")
            .delete(delete, "deleteTopic", "Delete a topic")
            .with(Kind::Topic),
        route("/v1/topics/{name}/manager", ObserveToRead)
            .get(manager, "getTopicManager", "Read which manifest a topic comes from")
            .delete(orphan, "orphanTopic", "Say that the topic's manifest, named in `manager`, is gone")
            .with(Kind::Topic),
        route("/v1/topics/{name}/discards", Person)
            .get(discards, "getTopicDiscards", "Count what deleting a topic would discard")
            .with(Kind::Topic),
        route("/v1/groups", ObserveToRead).get(groups, "listGroups", "List the groups"),
        route("/v1/groups/{name}", ConsumeToRead)
            .get(group, "getGroup", "Read a group's spec")
            .put(put_group, "putGroup", "Create a group, or replace its spec")
            .delete(delete, "deleteGroup", "Delete a group")
            .with(Kind::Group),
        route("/v1/groups/{name}/manager", ObserveToRead)
            .get(manager, "getGroupManager", "Read which manifest a group comes from")
            .delete(orphan, "orphanGroup", "Say that the group's manifest, named in `manager`, is gone")
            .with(Kind::Group),
        route("/v1/groups/{name}/discards", Person)
            .get(discards, "getGroupDiscards", "Count what deleting a group would discard")
            .with(Kind::Group),
        route("/v1/groups/{name}/pause", Person)
            .post(set_paused::<true>, "pauseGroup", "Stop a group's deliveries until it is resumed"),
        route("/v1/groups/{name}/resume", Person)
            .post(set_paused::<false>, "resumeGroup", "Let a paused group go on"),
        route("/v1/tokens", Person).get(tokens, "listTokens", "List the tokens"),
        route("/v1/tokens/{name}", Person)
            .get(token, "getToken", "Read a token's spec")
            .put(put_token, "putToken", "Create a token, or replace its spec")
            .delete(delete, "deleteToken", "Delete a token")
            .with(Kind::Token),
        route("/v1/tokens/{name}/manager", Person)
            .get(manager, "getTokenManager", "Read which manifest a token comes from")
            .delete(orphan, "orphanToken", "Say that the token's manifest, named in `manager`, is gone")
            .with(Kind::Token),
    ]
}

async fn topics(
    Extension(handle): Extension<Handle>,
    Query(query): Query<PageQuery>,
) -> JsonResult<Topics> {
    Ok(Json(handle.topics(&query).await?))
}

async fn topic(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    _: Query,
) -> TaggedResult<TopicSpec> {
    Ok(handle.topic(&name).await?.into())
}

async fn put_topic(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    Query(edit): Query<Edit>,
    Condition(condition): Condition<true>,
    Valid(spec): Valid<TopicSpec>,
) -> TaggedResult<TopicSpec> {
    Ok(handle.with_precondition(condition).put_topic(&name, spec, &edit).await?.into())
}

async fn groups(
    Extension(handle): Extension<Handle>,
    Query(query): Query<PageQuery>,
) -> JsonResult<Groups> {
    Ok(Json(handle.groups(&query).await?))
}

async fn group(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    _: Query,
) -> TaggedResult<GroupSpec> {
    Ok(handle.group(&name).await?.into())
}

async fn put_group(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    Query(edit): Query<Edit>,
    Condition(condition): Condition<true>,
    Valid(spec): Valid<GroupSpec>,
) -> TaggedResult<GroupSpec> {
    Ok(handle.with_precondition(condition).put_group(&name, spec, &edit).await?.into())
}

async fn set_paused<const PAUSED: bool>(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    _: Query,
    Condition(condition): Condition,
    _: Valid<Nothing>,
) -> JsonResult<Named<GroupSpec>> {
    Ok(Json(handle.with_precondition(condition).set_paused(&name, PAUSED).await?))
}

async fn tokens(
    Extension(handle): Extension<Handle>,
    Query(query): Query<PageQuery>,
) -> JsonResult<Tokens> {
    Ok(Json(handle.tokens(&query).await?))
}

async fn token(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    _: Query,
) -> TaggedResult<TokenSpec> {
    Ok(handle.token(&name).await?.into())
}

async fn put_token(
    Extension(handle): Extension<Handle>,
    Names([name]): Names<1>,
    Query(edit): Query<Edit>,
    Condition(condition): Condition<true>,
    Valid(spec): Valid<TokenSpec>,
) -> TaggedResult<IssuedToken> {
    Ok(handle.with_precondition(condition).put_token(&name, spec, &edit).await?.into())
}

async fn delete(
    Extension(handle): Extension<Handle>,
    Extension(kind): Extension<Kind>,
    Names([name]): Names<1>,
    Query(edit): Query<Edit>,
    Condition(condition): Condition,
) -> Result<NoContent, ProblemResponse> {
    handle.with_precondition(condition).delete(kind, &name, &edit).await?;
    Ok(NoContent)
}

async fn discards(
    Extension(handle): Extension<Handle>,
    Extension(kind): Extension<Kind>,
    Names([name]): Names<1>,
    _: Query,
) -> JsonResult<Discards> {
    Ok(Json(handle.discards(kind, &name).await?.spec))
}

async fn manager(
    Extension(handle): Extension<Handle>,
    Extension(kind): Extension<Kind>,
    Names([name]): Names<1>,
    _: Query,
) -> JsonResult<Option<Manager>> {
    Ok(Json(handle.manager(kind, &name).await?))
}

async fn orphan(
    Extension(handle): Extension<Handle>,
    Extension(kind): Extension<Kind>,
    Names([name]): Names<1>,
    Query(edit): Query<Edit>,
    Condition(condition): Condition,
) -> Result<NoContent, ProblemResponse> {
    handle.with_precondition(condition).orphan(kind, &name, &edit).await?;
    Ok(NoContent)
}
