//! The routes of producers and consumers.

use axum::{Extension, extract::State, http::HeaderMap};
use rowmq_api::{
    Ack, DeadLetters, Extend, GroupStats, IDEMPOTENCY_KEY, Invalid, Nack, PageQuery, Published,
    Receipts, Receive, Received, Replay, Replayed, Seek, Settled, limits,
};
use rowmq_engine::Verdict;

use super::{
    Shared,
    answer::{Answer, Json},
    extract::{Messages, Names, Query, Valid},
    guard::bearer,
    sender::Sender,
};
use crate::service::{Caller, RequestId};

pub(super) async fn publish(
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

pub(super) async fn receive(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([group]): Names<1>,
    _: Query,
    Valid(request): Valid<Receive>,
) -> Answer<Received> {
    Ok(Json(app.broker.receive(&caller, &group, request).await?))
}

pub(super) async fn ack(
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

pub(super) async fn nack(
    State(app): Shared,
    Names([group]): Names<1>,
    _: Query,
    Valid(nack): Valid<Nack>,
) -> Answer<Settled> {
    Ok(Json(app.broker.nack(&group, nack).await?))
}

pub(super) async fn release(
    State(app): Shared,
    Names([group]): Names<1>,
    _: Query,
    Valid(release): Valid<Receipts>,
) -> Answer<Settled> {
    Ok(Json(app.broker.settle(&group, &release.receipts, Verdict::Release).await?))
}

pub(super) async fn extend(
    State(app): Shared,
    Names([group]): Names<1>,
    _: Query,
    Valid(extend): Valid<Extend>,
) -> Answer<Settled> {
    Ok(Json(app.broker.extend(&group, extend).await?))
}

#[derive(serde::Serialize)]
pub(super) struct Done {}

pub(super) async fn seek(
    State(app): Shared,
    Names([group]): Names<1>,
    _: Query,
    Valid(seek): Valid<Seek>,
) -> Answer<Done> {
    app.broker.seek(&group, seek.to).await?;
    Ok(Json(Done {}))
}

pub(super) async fn stats(
    State(app): Shared,
    Names([group]): Names<1>,
    _: Query,
) -> Answer<GroupStats> {
    Ok(Json(app.broker.stats(&group).await?))
}

pub(super) async fn dead_letters(
    State(app): Shared,
    Names([group]): Names<1>,
    Query(query): Query<PageQuery>,
) -> Answer<DeadLetters> {
    Ok(Json(app.broker.dead_letters(&group, &query).await?))
}

pub(super) async fn replay(
    State(app): Shared,
    Names([group]): Names<1>,
    _: Query,
    Valid(replay): Valid<Replay>,
) -> Answer<Replayed> {
    Ok(Json(app.broker.replay(&group, replay).await?))
}
