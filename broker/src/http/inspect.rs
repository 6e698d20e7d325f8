//! The routes of stored messages and of reports.

use axum::{
    Extension,
    extract::State,
    http::StatusCode,
    routing::{get, post},
};
use rowmq_api::{
    Action, Changed, Found, Invalid, MessageId, Name, Patch, Report, ReportQuery, Search,
    Selection, StoredMessage,
};

use super::{
    Route, Shared,
    answer::{Answer, Json, Refusal},
    extract::{Names, Query, Valid},
    guard::Needs::{Admin, AnyToken},
    sender::Sender,
};
use crate::service::Caller;

#[rustfmt::skip]
pub(super) fn routes() -> Vec<Route> {
    let action = |action: Action| post(act).layer(Extension(action));
    vec![
        ("/v1/messages",             Admin,    get(search)),
        ("/v1/messages/retry",       Admin,    action(Action::Retry)),
        ("/v1/messages/done",        Admin,    action(Action::Done)),
        ("/v1/messages/dead",        Admin,    action(Action::Dead)),
        ("/v1/messages/delete",      Admin,    action(Action::Delete)),
        ("/v1/messages/{id}",        Admin,    get(message).patch(patch).delete(delete)),
        ("/v1/messages/{id}/cancel", AnyToken, post(cancel)),
        ("/v1/report",               Admin,    get(report)),
    ]
}

fn id(name: &Name) -> Result<MessageId, Invalid> {
    name.as_str().parse().map_err(|fault: Invalid| fault.within("id"))
}

async fn search(State(app): Shared, Query(search): Query<Search>) -> Answer<Found> {
    Ok(Json(app.broker.search(&search).await?))
}

async fn act(
    State(app): Shared,
    Extension(action): Extension<Action>,
    Query(search): Query<Search>,
    sender: Sender,
    Valid(selection): Valid<Selection>,
) -> Answer<Changed> {
    Ok(Json(app.broker.act(action, &search, &selection, &sender.origin).await?))
}

async fn message(State(app): Shared, Names([name]): Names<1>, _: Query) -> Answer<StoredMessage> {
    Ok(Json(app.broker.message(id(&name)?).await?))
}

async fn patch(
    State(app): Shared,
    Names([name]): Names<1>,
    _: Query,
    sender: Sender,
    Valid(patch): Valid<Patch>,
) -> Answer<StoredMessage> {
    Ok(Json(app.broker.patch(id(&name)?, &patch, &sender.origin).await?))
}

async fn delete(
    State(app): Shared,
    Names([name]): Names<1>,
    _: Query,
    sender: Sender,
) -> Result<StatusCode, Refusal> {
    app.broker.delete_message(id(&name)?, &sender.origin).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn cancel(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    Names([name]): Names<1>,
    _: Query,
    sender: Sender,
) -> Result<StatusCode, Refusal> {
    app.broker.cancel(&caller, id(&name)?, &sender.origin).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn report(State(app): Shared, Query(query): Query<ReportQuery>) -> Answer<Report> {
    Ok(Json(app.broker.report(&query).await?))
}
