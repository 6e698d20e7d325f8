//! The routes of transactions and of the outbox.

use axum::{Extension, extract::State, response::NoContent};
use rowmq_api::{
    CheckPoll, Checks, PageQuery, Prepare, RejectedRows, Transaction, TransactionId,
    TransactionIds, TransactionQuery, Transactions,
};
use rowmq_net::{ClientConnection, Json, ProblemResponse};
use rowmq_service::Handle;

use crate::{
    app::Shared,
    openapi::route::{Route, route},
    request::{
        caller::Caller,
        extract::{IdempotencyKey, Names, Nothing, Query, Valid},
        guard::Access::{Admin, AnyToken},
        id::{Id, RowId},
    },
    response::JsonResult,
};

/// These routes take any token, because no path names a transaction's topics. The service checks
/// the token against those topics.
#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    vec![
        route("/v1/transactions", AnyToken)
            .get(list, "listTransactions", "List transactions")
            .post(prepare, "prepare", "Store messages that await a decision").idempotent(),
        route("/v1/transactions/{id}", AnyToken).get(show, "getTransaction", "Read a transaction"),
        route("/v1/transactions/{id}/commit", AnyToken)
            .post(decide::<true>, "commit", "Publish a transaction's messages"),
        route("/v1/transactions/{id}/rollback", AnyToken)
            .post(decide::<false>, "rollback", "Drop a transaction's messages"),
        route("/v1/producers/{name}/checks", AnyToken)
            .post(checks, "pollChecks", "Take the transactions that are due for a check-back"),
        route("/v1/outbox/rejected", Admin)
            .get(rejected_rows, "listRejectedRows", "List the outbox rows that were not published"),
        route("/v1/outbox/rejected/{id}", Admin)
            .delete(delete_rejected_row, "deleteRejectedRow", "Delete a rejected outbox row"),
    ]
}

async fn prepare(
    _: Query,
    key: IdempotencyKey,
    caller: Caller,
    Valid(prepare): Valid<Prepare>,
) -> JsonResult<TransactionIds> {
    Ok(Json(caller.handle.prepare_transaction(prepare, key.get()).await?))
}

async fn decide<const COMMIT: bool>(
    Extension(handle): Extension<Handle>,
    Id(id): Id<TransactionId>,
    _: Query,
    _: Valid<Nothing>,
) -> JsonResult<TransactionIds> {
    Ok(Json(handle.decide_transaction(id, COMMIT).await?))
}

async fn show(
    Extension(handle): Extension<Handle>,
    Id(id): Id<TransactionId>,
    _: Query,
) -> JsonResult<Transaction> {
    Ok(Json(handle.transaction(id).await?))
}

async fn list(
    Extension(handle): Extension<Handle>,
    Query(query): Query<TransactionQuery>,
) -> JsonResult<Transactions> {
    Ok(Json(handle.transactions(&query).await?))
}

async fn checks(
    State(app): Shared,
    Extension(handle): Extension<Handle>,
    Names([producer]): Names<1>,
    Extension(connection): Extension<ClientConnection>,
    _: Query,
    Valid(poll): Valid<CheckPoll>,
) -> JsonResult<Checks> {
    let checks = handle.poll_checks(&producer, &poll, &app.net.stopping);
    Ok(Json(connection.cancel_on_disconnect(checks).await?))
}

async fn rejected_rows(
    Extension(handle): Extension<Handle>,
    Query(query): Query<PageQuery>,
) -> JsonResult<RejectedRows> {
    Ok(Json(handle.rejected_rows(&query).await?))
}

async fn delete_rejected_row(
    Extension(handle): Extension<Handle>,
    Id(RowId(id)): Id<RowId>,
    _: Query,
) -> Result<NoContent, ProblemResponse> {
    handle.delete_rejected_row(id).await?;
    Ok(NoContent)
}
