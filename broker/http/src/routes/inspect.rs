//! The routes of stored messages and of reports.

use axum::{Extension, response::NoContent};
use rowmq_api::{
    Action, Changed, Found, MessageId, MessageQuery, Patch, Report, ReportQuery, Search, Selection,
    StoredMessage, Tail,
};
use rowmq_net::{Json, ProblemResponse};
use rowmq_service::Handle;

use crate::{
    openapi::route::{Route, route},
    request::{
        caller::Caller,
        condition::Condition,
        extract::{Query, Valid},
        guard::Access::{AnyToken, ObserveToRead, Person},
        id::Id,
    },
    response::{JsonResult, TaggedResult},
};

#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    vec![
        route("/v1/messages", Person).get(search, "searchMessages", "Search the stored messages"),
        route("/v1/messages/retry", Person)
            .post(act, "retryMessages", "Deliver the selected messages now, or again")
            .conditional().with(Action::Retry),
        route("/v1/messages/done", Person)
            .post(act, "finishMessages", "Settle the selected messages as an ack would")
            .conditional().with(Action::Done),
        route("/v1/messages/dead", Person)
            .post(act, "deadLetterMessages", "Make dead letters of the selected messages")
            .conditional().with(Action::Dead),
        route("/v1/messages/delete", Person)
            .post(act, "deleteMessages", "Settle and erase the selected messages")
            .conditional().with(Action::Delete),
        route("/v1/messages/{id}", Person)
            .get(message, "getMessage", "Read a message and its trace")
            .patch(patch, "editMessage", "Edit a delayed, retrying or dead message")
            .delete(delete, "deleteMessage", "Settle and erase a message"),
        route("/v1/messages/{id}/cancel", AnyToken)
            .post(cancel, "cancelMessage", "Delete a message while it is delayed"),
        route("/v1/tail", Person).get(tail, "tail", "Watch the newest messages without consuming"),
        route("/v1/report", ObserveToRead).get(report, "getReport", "Count messages by minute or day"),
    ]
}

async fn search(
    Extension(handle): Extension<Handle>,
    Query(search): Query<Search>,
) -> JsonResult<Found> {
    Ok(Json(handle.search(&search).await?))
}

async fn act(
    Extension(action): Extension<Action>,
    Query(search): Query<Search>,
    caller: Caller,
    Valid(selection): Valid<Selection>,
) -> JsonResult<Changed> {
    Ok(Json(caller.handle.act(action, &search, &selection).await?))
}

async fn message(
    Extension(handle): Extension<Handle>,
    Id(id): Id<MessageId>,
    Query(query): Query<MessageQuery>,
) -> TaggedResult<StoredMessage> {
    Ok(handle.message(id, query.group.as_ref()).await?.into())
}

async fn patch(
    Id(id): Id<MessageId>,
    _: Query,
    caller: Caller,
    Condition(condition): Condition,
    Valid(patch): Valid<Patch>,
) -> TaggedResult<StoredMessage> {
    Ok(caller.handle.with_precondition(condition).patch_message(id, &patch).await?.into())
}

async fn delete(
    Id(id): Id<MessageId>,
    _: Query,
    caller: Caller,
    Condition(condition): Condition,
) -> Result<NoContent, ProblemResponse> {
    caller.handle.with_precondition(condition).delete_message(id).await?;
    Ok(NoContent)
}

async fn cancel(
    Id(id): Id<MessageId>,
    _: Query,
    caller: Caller,
) -> Result<NoContent, ProblemResponse> {
    caller.handle.cancel_message(id).await?;
    Ok(NoContent)
}

async fn report(
    Extension(handle): Extension<Handle>,
    Query(query): Query<ReportQuery>,
) -> JsonResult<Report> {
    Ok(Json(handle.report(&query).await?))
}

async fn tail(Extension(handle): Extension<Handle>, Query(tail): Query<Tail>) -> JsonResult<Found> {
    Ok(Json(handle.tail(&tail).await?))
}
