//! The routes of producers and consumers.

use axum::{Extension, http::HeaderMap};
use rowmq_api::{
    Ack, DeadLetters, Extend, GroupStats, Moved, Nack, PageQuery, Published, Reasons, Receipts,
    Receive, Replay, Replayed, Seek, Settled,
};
use rowmq_net::{Inflow, Json, Refusal};
use rowmq_service::Handle;

use crate::{
    openapi::route::{Route, route},
    request::{
        extract::{Messages, Names, Query, Valid, idempotency_key},
        guard::Needs::{AnyToken, Consume, Person, Publish},
        raw::Raw,
        sender::Sender,
    },
    response::{Answer, Deliveries},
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
            .post(seek, "seek", "Move a group to the start, the end or a time"),
        route("/v1/groups/{name}/stats", Consume)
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
    headers: HeaderMap,
    sender: Sender,
    Messages(mut publish): Messages,
) -> Answer<Published> {
    publish.messages.iter_mut().for_each(|message| sender.pass_on_trace(message));
    Ok(Json(sender.handle.publish(&topic, publish, idempotency_key(&headers)).await?))
}

async fn publish_raw(
    Names([topic]): Names<1>,
    headers: HeaderMap,
    sender: Sender,
    Raw(mut publish): Raw,
) -> Answer<Published> {
    if publish.messages.is_empty() {
        return Ok(Json(Published::new(Vec::new())));
    }
    publish.messages.iter_mut().for_each(|message| sender.pass_on_trace(message));
    Ok(Json(sender.handle.publish(&topic, publish, idempotency_key(&headers)).await?))
}

async fn receive(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    Extension(inflow): Extension<Inflow>,
    _: Query,
    Valid(request): Valid<Receive>,
) -> Result<Deliveries, Refusal> {
    Ok(Deliveries(inflow.unless_gone(handle.receive(&group, request)).await?))
}

async fn ack(
    Names([group]): Names<1>,
    _: Query,
    sender: Sender,
    Valid(mut ack): Valid<Ack>,
) -> Answer<Settled> {
    ack.publish.iter_mut().for_each(|it| sender.pass_on_trace(&mut it.message));
    Ok(Json(sender.handle.ack(&group, ack).await?))
}

async fn nack(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
    Valid(nack): Valid<Nack>,
) -> Answer<Settled> {
    Ok(Json(handle.nack(&group, nack).await?))
}

async fn release(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
    Valid(release): Valid<Receipts>,
) -> Answer<Settled> {
    Ok(Json(handle.release(&group, release).await?))
}

async fn extend(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
    Valid(extend): Valid<Extend>,
) -> Answer<Settled> {
    Ok(Json(handle.extend(&group, extend).await?))
}

async fn seek(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
    Valid(seek): Valid<Seek>,
) -> Answer<Moved> {
    Ok(Json(handle.seek(&group, seek).await?))
}

async fn stats(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
) -> Answer<GroupStats> {
    Ok(Json(handle.stats(&group).await?))
}

async fn dead_letters(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    Query(query): Query<PageQuery>,
) -> Answer<DeadLetters> {
    Ok(Json(handle.dead_letters(&group, &query).await?))
}

async fn reasons(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
) -> Answer<Reasons> {
    Ok(Json(handle.dead_letter_reasons(&group).await?))
}

async fn replay(
    Extension(handle): Extension<Handle>,
    Names([group]): Names<1>,
    _: Query,
    Valid(replay): Valid<Replay>,
) -> Answer<Replayed> {
    Ok(Json(handle.replay(&group, replay).await?))
}
