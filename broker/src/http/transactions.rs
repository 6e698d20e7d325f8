//! The routes of transactions and of the outbox.

use std::str::FromStr;

use axum::{Extension, extract::State, http::HeaderMap, response::NoContent};
use rowmq_api::{
    CheckPoll, Checks, Invalid, PageQuery, Prepare, RejectedRows, Transaction, TransactionId,
    TransactionIds, TransactionQuery, Transactions,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Shared,
    answer::{Answer, Json, Refusal},
    extract::{Names, Nothing, Query, Valid},
    guard::Needs::{Admin, AnyToken},
    id::Id,
    inflow::{self, Inflow},
    messages::request_id,
    route::{Route, route},
    sender::Sender,
};
use crate::service::Caller;

/// No path names a transaction's topics, so the service checks the token against them.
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
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    _: Query,
    headers: HeaderMap,
    sender: Sender,
    Valid(mut prepare): Valid<Prepare>,
) -> Answer<TransactionIds> {
    prepare.messages.iter_mut().for_each(|it| sender.pass_on_trace(&mut it.message));
    let id = request_id(&headers)?;
    Ok(Json(app.broker.prepare_transaction(&caller, prepare, &sender.origin, id).await?))
}

async fn decide<const COMMIT: bool>(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Id(id): Id<TransactionId>,
    _: Query,
    _: Valid<Nothing>,
) -> Answer<TransactionIds> {
    Ok(Json(app.broker.decide_transaction(&caller, id, COMMIT).await?))
}

async fn show(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Id(id): Id<TransactionId>,
    _: Query,
) -> Answer<Transaction> {
    Ok(Json(app.broker.transaction(&caller, id).await?))
}

async fn list(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Query(query): Query<TransactionQuery>,
) -> Answer<Transactions> {
    Ok(Json(app.broker.transactions(&caller, &query).await?))
}

async fn checks(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([producer]): Names<1>,
    Extension(inflow): Extension<Inflow>,
    _: Query,
    Valid(poll): Valid<CheckPoll>,
) -> Answer<Checks> {
    let checks = app.broker.checks(&caller, &producer, &poll, &app.stopping);
    Ok(Json(inflow.unless_gone(checks).await.ok_or_else(inflow::gone)??))
}

async fn rejected_rows(State(app): Shared, Query(query): Query<PageQuery>) -> Answer<RejectedRows> {
    Ok(Json(app.broker.rejected_rows(&query).await?))
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub(super) struct RowId(#[schemars(range(min = 0))] i64);

impl FromStr for RowId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let refuse = |_| Invalid::new("", "is not a number; use one from the list");
        text.parse().map(Self).map_err(refuse)
    }
}

async fn delete_rejected_row(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Id(RowId(id)): Id<RowId>,
    _: Query,
) -> Result<NoContent, Refusal> {
    app.broker.delete_rejected_row(&caller, id).await?;
    Ok(NoContent)
}
