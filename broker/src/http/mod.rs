//! The HTTP API. It translates and authorises, and leaves everything else to the service.

mod answer;
mod configuration;
mod extract;
mod guard;
mod messages;
mod registry;
mod server;

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{Method, Uri},
    middleware,
    routing::{get, post, put},
};
use rowmq_api::{Code, Problem};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::answer::{Answer, Json, Refusal};
pub(crate) use self::{guard::Access, server::serve};
use crate::{background::Health, service::Broker};

/// The bytes of request bodies that may be in memory, not yet decoded.
const BODY_BYTES: usize = 256 << 20;

/// What the routes share.
pub(crate) struct App {
    broker: Arc<Broker>,
    access: Access,
    health: Arc<Health>,
    stopping: CancellationToken,
    body_room: Semaphore,
}

type Shared = State<Arc<App>>;

pub(crate) fn router(
    broker: Arc<Broker>,
    access: Access,
    health: Arc<Health>,
    stopping: CancellationToken,
) -> Router {
    use configuration as config;
    let app =
        Arc::new(App { broker, access, health, stopping, body_room: Semaphore::new(BODY_BYTES) });
    Router::new()
        .route("/v1/topics", get(config::topics))
        .route(
            "/v1/topics/{name}",
            put(config::put_topic).get(config::topic).delete(config::delete_topic),
        )
        .route("/v1/topics/{name}/messages", post(messages::publish))
        .route("/v1/groups", get(config::groups))
        .route(
            "/v1/groups/{name}",
            put(config::put_group).get(config::group).delete(config::delete_group),
        )
        .route("/v1/groups/{name}/receive", post(messages::receive))
        .route("/v1/groups/{name}/ack", post(messages::ack))
        .route("/v1/groups/{name}/nack", post(messages::nack))
        .route("/v1/groups/{name}/release", post(messages::release))
        .route("/v1/groups/{name}/extend", post(messages::extend))
        .route("/v1/groups/{name}/stats", get(messages::stats))
        .route("/v1/groups/{name}/dead-letters", get(messages::dead_letters))
        .route("/v1/groups/{name}/dead-letters/replay", post(messages::replay))
        .route("/v1/registry/groups/{group}/consumers", get(registry::consumers))
        .route(
            "/v1/registry/groups/{group}/consumers/{id}",
            put(registry::register).delete(registry::deregister),
        )
        .route("/v1/registry/brokers", get(registry::brokers))
        .method_not_allowed_fallback(wrong_method)
        .fallback(no_route)
        .layer(middleware::from_fn_with_state(app.clone(), guard::guard))
        .route("/healthz", get(alive).fallback(wrong_method))
        .route("/readyz", get(ready).fallback(wrong_method))
        .with_state(app)
}

#[derive(serde::Serialize)]
struct Status {
    status: &'static str,
}

/// Says nothing of the database, because restarting a broker does not bring that back.
async fn alive() -> Json<Status> {
    Json(Status { status: "ok" })
}

async fn ready(State(app): Shared) -> Answer<Status> {
    let detail = match (app.stopping.is_cancelled(), app.health.database_answers()) {
        (true, _) => "the broker is stopping",
        (_, false) => "the database is unavailable",
        _ => return Ok(alive().await),
    };
    Err(Problem::new(Code::Unavailable, detail).into())
}

async fn no_route(uri: Uri) -> Refusal {
    let path: String = uri.path().chars().take(500).collect();
    Problem::new(Code::NotFound, format!("there is no route {path}")).into()
}

async fn wrong_method(method: Method) -> Refusal {
    Problem::new(
        Code::MethodNotAllowed,
        format!("this route does not take {method}; see the Allow header"),
    )
    .into()
}
