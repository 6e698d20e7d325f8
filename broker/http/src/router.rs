//! Builds routers from the route table.

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{Method, Uri},
    middleware,
    response::Response,
};
use rowmq_api::{Code, Problem};
use rowmq_net::{Context, Refusal};
use rowmq_service::Service;

use crate::{
    app::App,
    openapi::route::Route,
    request::guard::{Needs, guard},
    routes,
};

/// Every route of the API but the probes, and the response to a path that no protocol has.
pub fn api(service: Service, net: Arc<Context>) -> Router {
    let (cors, app) = (net.origins.layer(), Arc::new(App { service, net }));
    let guarded = middleware::from_fn_with_state((app.clone(), Needs::AnyToken), guard);
    let unknown = Router::new().fallback(no_route).layer(guarded);
    let routes = routes::api().into_iter().flat_map(|(_, routes)| routes);
    let router = routes.fold(unknown, |router, route| add(router, route, &app)).with_state(app);
    match cors {
        Some(cors) => router.layer(cors),
        None => router,
    }
}

/// `/healthz` and `/readyz`.
pub fn probes(service: Service, net: Arc<Context>) -> Router {
    let (app, (_, routes)) = (Arc::new(App { service, net }), routes::probes());
    routes.into_iter().fold(Router::new(), |router, route| add(router, route, &app)).with_state(app)
}

/// Counts the responses of `router` for the metrics. An error is known by the [`Code`] among its
/// response's extensions, as some protocols send errors with the status 200.
pub fn counted(router: Router, service: Service) -> Router {
    let count = async |State(service): State<Service>, response: Response| {
        service.count_response(response.extensions().get::<Code>().copied());
        response
    };
    router.layer(middleware::map_response_with_state(service, count))
}

fn add(router: Router<Arc<App>>, route: Route, app: &Arc<App>) -> Router<Arc<App>> {
    let handlers = route.handlers.fallback(wrong_method);
    let handlers = match route.needs {
        Some(needs) => handlers.layer(middleware::from_fn_with_state((app.clone(), needs), guard)),
        None => handlers,
    };
    router.route(route.path, handlers)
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
