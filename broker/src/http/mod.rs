//! The HTTP API. It translates and authorises, and leaves everything else to the service.

mod alerts;
mod answer;
mod configuration;
mod extract;
mod guard;
mod inspect;
mod messages;
mod metrics;
mod registry;
mod sender;
mod server;
pub(crate) mod tls;
mod transactions;

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::State,
    http::{Method, Uri},
    middleware,
    routing::{MethodRouter, get, post, put},
};
use rowmq_api::{Code, Kind, Problem};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::{
    answer::{Answer, Json, Refusal},
    guard::{Needs, guard},
};
pub(crate) use self::{guard::Access, server::Server};
use crate::{background::Health, metrics::Metrics, service::Broker};

/// The bytes of request bodies that may be in memory, not yet decoded.
const BODY_BYTES: usize = 256 << 20;

/// What the routes share.
pub(crate) struct App {
    broker: Arc<Broker>,
    access: Access,
    health: Arc<Health>,
    stopping: CancellationToken,
    body_room: Semaphore,
    metrics: Metrics,
}

type Shared = State<Arc<App>>;
/// A path, what it asks of a token, and its handlers.
type Route = (&'static str, Needs, MethodRouter<Arc<App>>);

pub(crate) fn router(
    broker: Arc<Broker>,
    access: Access,
    health: Arc<Health>,
    stopping: CancellationToken,
) -> Router {
    let (body_room, metrics) = (Semaphore::new(BODY_BYTES), Metrics::new(&broker.storage));
    let app = Arc::new(App { broker, access, health, stopping, body_room, metrics });
    let guarded = |needs| middleware::from_fn_with_state((app.clone(), needs), guard);
    let mut router = Router::new().fallback(no_route).layer(guarded(Needs::AnyToken));
    for (path, needs, methods) in routes()
        .into_iter()
        .chain(alerts::routes())
        .chain(inspect::routes())
        .chain(transactions::routes())
    {
        router = router.route(path, methods.fallback(wrong_method).layer(guarded(needs)));
    }
    // The probes come after the counting, as their answers are not errors.
    router
        .layer(middleware::map_response_with_state(app.clone(), metrics::count))
        .route("/healthz", get(alive).fallback(wrong_method))
        .route("/readyz", get(ready).fallback(wrong_method))
        .with_state(app)
}

/// Every route of the API, and what it asks of a token.
#[rustfmt::skip]
fn routes() -> Vec<Route> {
    use Needs::{Admin, AnyToken, Consume, ConsumeToRead, Publish, PublishToRead};
    use configuration::{delete, group, put_group, put_token, put_topic, token, topic};
    let object = |kind: Kind, methods: MethodRouter<_>| methods.delete(delete).layer(Extension(kind));
    let manager = |kind: Kind| get(configuration::manager).delete(configuration::orphan).layer(Extension(kind));
    let registration = put(registry::register).delete(registry::deregister);
    vec![
        ("/v1/topics",                                 Admin,         get(configuration::topics)),
        ("/v1/topics/{name}",                          PublishToRead, object(Kind::Topic, get(topic).put(put_topic))),
        ("/v1/topics/{name}/manager",                  Admin,         manager(Kind::Topic)),
        ("/v1/topics/{name}/messages",                 Publish,       post(messages::publish)),
        ("/v1/groups",                                 Admin,         get(configuration::groups)),
        ("/v1/groups/{name}",                          ConsumeToRead, object(Kind::Group, get(group).put(put_group))),
        ("/v1/groups/{name}/manager",                  Admin,         manager(Kind::Group)),
        ("/v1/groups/{name}/receive",                  Consume,       post(messages::receive)),
        ("/v1/groups/{name}/ack",                      Consume,       post(messages::ack)),
        ("/v1/groups/{name}/nack",                     Consume,       post(messages::nack)),
        ("/v1/groups/{name}/release",                  Consume,       post(messages::release)),
        ("/v1/groups/{name}/extend",                   Consume,       post(messages::extend)),
        ("/v1/groups/{name}/seek",                     Admin,         post(messages::seek)),
        ("/v1/groups/{name}/stats",                    Consume,       get(messages::stats)),
        ("/v1/groups/{name}/dead-letters",             Consume,       get(messages::dead_letters)),
        ("/v1/groups/{name}/dead-letters/replay",      Consume,       post(messages::replay)),
        ("/v1/tokens",                                 Admin,         get(configuration::tokens)),
        ("/v1/tokens/{name}",                          Admin,         object(Kind::Token, get(token).put(put_token))),
        ("/v1/tokens/{name}/manager",                  Admin,         manager(Kind::Token)),
        ("/v1/registry/groups/{group}/consumers",      Consume,       get(registry::consumers)),
        ("/v1/registry/groups/{group}/consumers/{id}", Consume,       registration),
        ("/v1/registry/brokers",                       AnyToken,      get(registry::brokers)),
        ("/metrics",                                   Admin,         get(metrics::scrape)),
    ]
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
