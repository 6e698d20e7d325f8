//! The routes of transactions and of the outbox.

use axum::{
    Extension,
    extract::State,
    http::{HeaderMap, StatusCode},
    routing::{delete, get, post},
};
use rowmq_api::{
    CheckPoll, Checks, Invalid, Name, PageQuery, Prepare, RejectedRows, Transaction, TransactionId,
    TransactionIds, TransactionQuery, Transactions,
};

use super::{
    Route, Shared,
    answer::{Answer, Json, Refusal},
    extract::{Names, Nothing, Query, Valid},
    guard::Needs::{Admin, AnyToken},
    messages::request_id,
    sender::Sender,
};
use crate::service::Caller;

/// No path names a transaction's topics, so the service checks the token against them.
#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    vec![
        ("/v1/transactions",               AnyToken, get(list).post(prepare)),
        ("/v1/transactions/{id}",          AnyToken, get(show)),
        ("/v1/transactions/{id}/commit",   AnyToken, post(decide::<true>)),
        ("/v1/transactions/{id}/rollback", AnyToken, post(decide::<false>)),
        ("/v1/producers/{name}/checks",    AnyToken, post(checks)),
        ("/v1/outbox/rejected",            Admin,    get(rejected_rows)),
        ("/v1/outbox/rejected/{id}",       Admin,    delete(delete_rejected_row)),
    ]
}

fn transaction_id(text: &Name) -> Result<TransactionId, Invalid> {
    text.parse().map_err(|fault: Invalid| fault.within("id"))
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
    Names([id]): Names<1>,
    _: Query,
    _: Valid<Nothing>,
) -> Answer<TransactionIds> {
    Ok(Json(app.broker.decide_transaction(&caller, transaction_id(&id)?, COMMIT).await?))
}

async fn show(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([id]): Names<1>,
    _: Query,
) -> Answer<Transaction> {
    Ok(Json(app.broker.transaction(&caller, transaction_id(&id)?).await?))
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
    _: Query,
    Valid(poll): Valid<CheckPoll>,
) -> Answer<Checks> {
    Ok(Json(app.broker.checks(&caller, &producer, &poll, &app.stopping).await?))
}

async fn rejected_rows(State(app): Shared, Query(query): Query<PageQuery>) -> Answer<RejectedRows> {
    Ok(Json(app.broker.rejected_rows(&query).await?))
}

async fn delete_rejected_row(
    State(app): Shared,
    Names([id]): Names<1>,
    _: Query,
) -> Result<StatusCode, Refusal> {
    let id =
        id.parse().map_err(|_| Invalid::new("id", "is not a number; use one from the list"))?;
    app.broker.delete_rejected_row(id).await?;
    Ok(StatusCode::NO_CONTENT)
}
