//! The HTTP API. It translates and authorises, and leaves everything else to the service.

mod accounts;
mod alerts;
mod answer;
mod body;
mod configuration;
mod console;
mod extract;
mod guard;
mod id;
mod inflow;
mod inspect;
mod kapok;
mod messages;
mod metrics;
mod openapi;
mod origins;
mod outflow;
mod prefix;
mod raw;
mod registry;
mod route;
mod sender;
mod server;
mod socket;
mod stream;
pub(crate) mod tls;
mod transactions;
mod xxl;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{Method, Uri},
    middleware,
};
use rowmq_api::{Code, Compat, Problem, Settings};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::{
    answer::{Answer, Json, Refusal},
    guard::{Needs, guard},
    route::{Route, route},
};
pub(crate) use self::{
    guard::Access, origins::Origins, prefix::Prefix, server::Server, socket::Sockets,
};
use crate::{metrics::Metrics, service::Broker};

/// The bytes of request bodies that may be in memory, not yet decoded.
const BODY_BYTES: usize = 256 << 20;

/// What the routes share.
pub(crate) struct App {
    broker: Arc<Broker>,
    access: Access,
    stopping: CancellationToken,
    sockets: Sockets,
    body_room: Semaphore,
    client_timeout: Duration,
    metrics: Metrics,
    settings: Settings,
}

type Shared = State<Arc<App>>;
/// Routes under the heading that the OpenAPI document gives them.
type Section = (&'static str, Vec<Route>);

/// What the settings say of the routes.
pub(crate) struct Options {
    pub access: Access,
    pub compat: Vec<Compat>,
    /// For sending a body, or reading a frame.
    pub client_timeout: Duration,
    pub shown: Settings,
}

pub(crate) fn router(
    broker: Arc<Broker>,
    stopping: CancellationToken,
    sockets: Sockets,
    Options { access, compat, client_timeout, shown }: Options,
) -> Router {
    let app = Arc::new(App {
        metrics: Metrics::new(&broker.storage),
        broker,
        access,
        stopping,
        sockets,
        body_room: Semaphore::new(BODY_BYTES),
        client_timeout,
        settings: shown,
    });
    let guarded = |needs| middleware::from_fn_with_state((app.clone(), needs), guard);
    let add = |router: Router<_>, Route { path, needs, handlers, .. }| {
        let handlers = handlers.fallback(wrong_method);
        match needs {
            Some(needs) => router.route(path, handlers.layer(guarded(needs))),
            None => router.route(path, handlers),
        }
    };
    let unknown = Router::new().fallback(no_route).layer(guarded(Needs::AnyToken));
    let mut router = api().into_iter().flat_map(|(_, routes)| routes).fold(unknown, add);
    if let Some(cors) = app.access.origins.layer() {
        router = router.layer(cors);
    }
    // These protocols carry their tokens in their own way.
    if compat.contains(&Compat::XxlMq) {
        router = router.merge(xxl::router());
    }
    if compat.contains(&Compat::KapokMq) {
        router = router.merge(kapok::router(&app));
    }
    // The probes and the pages come after the counting, as their answers are not the API's errors.
    let router = router.layer(middleware::map_response_with_state(app.clone(), metrics::count));
    probes().1.into_iter().fold(router, add).merge(console::router()).with_state(app.clone())
}

/// Every route of the API.
fn api() -> Vec<Section> {
    let broker = vec![
        route("/v1/openapi.json", None).get(openapi::serve, "getOpenApi", "Read this document"),
        route("/metrics", Needs::Admin).get(metrics::scrape, "getMetrics", "Scrape the metrics"),
    ];
    vec![
        ("Delivery", messages::routes()),
        ("Configuration", configuration::routes()),
        ("Messages", inspect::routes()),
        ("Transactions", transactions::routes()),
        ("Registry", registry::routes()),
        ("Accounts", accounts::routes()),
        ("Operations", alerts::routes()),
        ("Broker", broker),
    ]
}

fn probes() -> Section {
    let routes = vec![
        route("/healthz", None).get(alive, "checkHealth", "Ask whether the process serves"),
        route("/readyz", None).get(ready, "checkReadiness", "Ask whether it can take requests"),
    ];
    ("Probes", routes)
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Liveness {
    status: String,
}

/// Says nothing of the database, because restarting a broker does not bring that back.
async fn alive() -> Json<Liveness> {
    Json(Liveness { status: "ok".into() })
}

async fn ready(State(app): Shared) -> Answer<Liveness> {
    let stopping = app.stopping.is_cancelled().then_some("the broker is stopping");
    let Some(detail) = stopping.or_else(|| app.broker.health.fault(&app.broker.storage.store))
    else {
        return Ok(alive().await);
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
