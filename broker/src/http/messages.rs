//! The routes of producers and consumers.

use axum::{Extension, extract::State, http::HeaderMap};
use rowmq_api::{
    Ack, DeadLetters, Extend, GroupStats, IDEMPOTENCY_KEY, Invalid, Moved, Nack, PageQuery,
    Published, Reasons, Receipts, Receive, Replay, Replayed, Seek, Settled, limits,
};
use rowmq_engine::Verdict;

use super::{
    Shared,
    answer::{Answer, Deliveries, Json, Refusal},
    extract::{Messages, Names, Query, Valid},
    guard::{
        Needs::{AnyToken, Consume, Person, Publish},
        bearer,
    },
    inflow::{self, Inflow},
    raw,
    route::{Route, route},
    sender::Sender,
    stream,
};
use crate::service::{Caller, RequestId};

#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    vec![
        route("/v1/topics/{name}/messages", Publish)
            .post(publish, "publish", "Publish messages, all or none").idempotent(),
        route("/v1/topics/{name}/raw", Publish)
            .post(raw::publish, "publishRaw", "Publish the body as it is, or CloudEvents").idempotent(),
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
    State(app): Shared,
    Names([topic]): Names<1>,
    _: Query,
    headers: HeaderMap,
    sender: Sender,
    Messages(mut publish): Messages,
) -> Answer<Published> {
    publish.messages.iter_mut().for_each(|message| sender.pass_on_trace(message));
    Ok(Json(app.broker.publish(&topic, publish, &sender.origin, request_id(&headers)?).await?))
}

pub(super) fn request_id(headers: &HeaderMap) -> Result<Option<RequestId<'_>>, Invalid> {
    let Some(key) = headers.get(IDEMPOTENCY_KEY).map(|key| key.as_bytes()) else { return Ok(None) };
    if key.is_empty() || key.len() > limits::KEY_BYTES {
        return Err(Invalid::new(
            "Idempotency-Key",
            format!("must have from 1 to {} bytes", limits::KEY_BYTES),
        ));
    }
    Ok(Some(RequestId { caller: bearer(headers).unwrap_or_default(), key }))
}

async fn receive(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([group]): Names<1>,
    Extension(inflow): Extension<Inflow>,
    _: Query,
    Valid(request): Valid<Receive>,
) -> Result<Deliveries, Refusal> {
    let received = inflow.unless_gone(app.broker.receive(&caller, &group, request)).await;
    Ok(Deliveries(received.ok_or_else(inflow::gone)??))
}

async fn ack(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([group]): Names<1>,
    _: Query,
    sender: Sender,
    Valid(mut ack): Valid<Ack>,
) -> Answer<Settled> {
    ack.publish.iter_mut().for_each(|it| sender.pass_on_trace(&mut it.message));
    Ok(Json(app.broker.ack(&caller, &group, ack, &sender.origin).await?))
}

async fn nack(
    State(app): Shared,
    Names([group]): Names<1>,
    _: Query,
    Valid(nack): Valid<Nack>,
) -> Answer<Settled> {
    Ok(Json(app.broker.nack(&group, nack).await?))
}

async fn release(
    State(app): Shared,
    Names([group]): Names<1>,
    _: Query,
    Valid(release): Valid<Receipts>,
) -> Answer<Settled> {
    Ok(Json(app.broker.settle(&group, &release.receipts, Verdict::Release).await?))
}

async fn extend(
    State(app): Shared,
    Names([group]): Names<1>,
    _: Query,
    Valid(extend): Valid<Extend>,
) -> Answer<Settled> {
    Ok(Json(app.broker.extend(&group, extend).await?))
}

async fn seek(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([group]): Names<1>,
    _: Query,
    Valid(seek): Valid<Seek>,
) -> Answer<Moved> {
    Ok(Json(app.broker.seek(&caller, &group, seek).await?))
}

async fn stats(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([group]): Names<1>,
    _: Query,
) -> Answer<GroupStats> {
    Ok(Json(app.broker.stats(&caller, &group).await?))
}

async fn dead_letters(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([group]): Names<1>,
    Query(query): Query<PageQuery>,
) -> Answer<DeadLetters> {
    Ok(Json(app.broker.dead_letters(&caller, &group, &query).await?))
}

async fn reasons(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([group]): Names<1>,
    _: Query,
) -> Answer<Reasons> {
    Ok(Json(app.broker.reasons(&caller, &group).await?))
}

async fn replay(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([group]): Names<1>,
    _: Query,
    Valid(replay): Valid<Replay>,
) -> Answer<Replayed> {
    Ok(Json(app.broker.replay(&caller, &group, replay).await?))
}
