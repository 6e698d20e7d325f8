//! The routes of producers and consumers.

use axum::Extension;
use rowmq_api::{
    Ack, DeadLetterQuery, DeadLetters, Extend, GroupStats, Moved, Nack, Published, Reasons,
    Receipts, Receive, Replay, Replayed, Seek, Settled,
};
use rowmq_net::{ClientConnection, Json, ProblemResponse};
use rowmq_service::{Handle, Right};

use crate::{
    openapi::route::{Route, route},
    request::{
        caller::Caller,
        extract::{IdempotencyKey, Messages, Names, Query, Valid},
        guard::Access::{AnyToken, Consume, ConsumeToRead, Person, Publish},
        raw::Raw,
    },
    response::{Deliveries, JsonResult},
    stream,
};

#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    vec![
        route("/v1/topics/{name}/messages", Publish)
            .post(publish, "publish", "Publish messages, all or none").idempotent(),
        route("/v1/topics/{name}/raw", Publish)
            .post(publish_raw, "publishRaw", "Publish the body as it is, or CloudEvents").idempotent(),
        route("/v1/groups/{name}/receive", Consume)
            .post(receive, "receive", "Lease messages, waiting for them if need be"),
        route("/v1/groups/{name}/ack", Consume)
            .post(ack, "ack", "Finish messages, and optionally publish others in the same commit"),
        route("/v1/groups/{name}/nack", Consume)
            .post(nack, "nack", "Fail messages, which are then retried or dead-lettered"),
        route("/v1/groups/{name}/release", Consume)
            .post(release, "release", "Give messages back, at no cost in attempts"),
        route("/v1/groups/{name}/extend", Consume)
            .post(extend, "extend", "Start the leases of messages again"),
        route("/v1/groups/{name}/seek", Person)
            .post(seek, "seek", "Move a group to the start, the end or a time").conditional(),
        route("/v1/groups/{name}/stats", ConsumeToRead)
            .get(stats, "getStats", "Count a group's messages"),
        route("/v1/groups/{name}/dead-letters", Consume)
            .get(dead_letters, "listDeadLetters", "List a group's dead letters"),
        route("/v1/groups/{name}/dead-letters/reasons", Consume)
            .get(reasons, "listReasons", "Count a group's dead letters by reason"),
        route("/v1/groups/{name}/dead-letters/replay", Consume)
            .post(replay, "replay", "Give dead letters back to their group"),
        route("/v1/stream", AnyToken)
            .get(stream::open, "openStream", "Open a WebSocket that publishes, subscribes and settles"),
    ]
}

async fn publish(
    Names([topic]): Names<1>,
    _: Query,
    key: IdempotencyKey,
    caller: Caller,
    Messages(publish): Messages,
) -> JsonResult<Published> {
    Ok(Json(caller.handle.publish(&topic, publish, key.get()).await?))
}

async fn publish_raw(
    Names([topic]): Names<1>,
    key: IdempotencyKey,
    caller: Caller,
    Raw(publish): Raw,
) -> JsonResult<Published> {
    if publish.messages.is_empty() {
        // No batch will check the token.
        caller.handle.authorize(Right::Publish(&topic)).await?;
        return Ok(Json(Published::new(Vec::new())));
    }
    Ok(Json(caller.handle.publish(&topic, publish, key.get()).await?))
}

async fn receive(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    Extension(connection): Extension<ClientConnection>,
    _: Query,
    Valid(request): Valid<Receive>,
) -> Result<Deliveries, ProblemResponse> {
    Ok(Deliveries(connection.cancel_on_disconnect(handle.receive(&group, request)).await?))
}

async fn ack(
    Names([group]): Names<1>,
    _: Query,
    caller: Caller,
    Valid(ack): Valid<Ack>,
) -> JsonResult<Settled> {
    Ok(Json(caller.handle.ack(&group, ack).await?))
}

async fn nack(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
    Valid(nack): Valid<Nack>,
) -> JsonResult<Settled> {
    Ok(Json(handle.nack(&group, nack).await?))
}

async fn release(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
    Valid(release): Valid<Receipts>,
) -> JsonResult<Settled> {
    Ok(Json(handle.release(&group, release).await?))
}

async fn extend(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
    Valid(extend): Valid<Extend>,
) -> JsonResult<Settled> {
    Ok(Json(handle.extend(&group, extend).await?))
}

async fn seek(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
    Valid(seek): Valid<Seek>,
) -> JsonResult<Moved> {
    Ok(Json(handle.seek(&group, seek).await?))
}

async fn stats(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
) -> JsonResult<GroupStats> {
    Ok(Json(handle.stats(&group).await?))
}

async fn dead_letters(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    Query(query): Query<DeadLetterQuery>,
) -> JsonResult<DeadLetters> {
    Ok(Json(handle.dead_letters(&group, &query).await?))
}

async fn reasons(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
) -> JsonResult<Reasons> {
    Ok(Json(handle.dead_letter_reasons(&group).await?))
}

async fn replay(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
    Valid(replay): Valid<Replay>,
) -> JsonResult<Replayed> {
    Ok(Json(handle.replay(&group, replay).await?))
}
