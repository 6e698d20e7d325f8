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
use rowmq_net::{Context, ProblemResponse};
use rowmq_service::Service;

use crate::{
    app::App,
    openapi::route::Route,
    request::guard::{Access, guard},
    routes,
};

/// Every route of the API except the probes, and the fallback for a path that no protocol serves.
pub fn api(service: Service, net: Arc<Context>) -> Router {
    let cors = net.origins.cors_layer();
    let app = Arc::new(App { service, net });
    let guarded = middleware::from_fn_with_state((app.clone(), Access::AnyToken), guard);
    let unknown = Router::new().fallback(no_route).layer(guarded);
    let routes = routes::api().into_iter().flat_map(|section| section.routes);
    let router =
        routes.fold(unknown, |router, route| add_route(router, route, &app)).with_state(app);
    match cors {
        Some(cors) => router.layer(cors),
        None => router,
    }
}

/// `/healthz` and `/readyz`.
pub fn probes(service: Service, net: Arc<Context>) -> Router {
    let app = Arc::new(App { service, net });
    let routes = routes::probes().routes;
    routes
        .into_iter()
        .fold(Router::new(), |router, route| add_route(router, route, &app))
        .with_state(app)
}

/// Counts the responses of `router` for the metrics. An error is recognised by the [`Code`] among
/// its response's extensions, because some protocols send errors with status 200.
pub fn count_responses(router: Router, service: Service) -> Router {
    let count = async |State(service): State<Service>, response: Response| {
        service.count_response(response.extensions().get::<Code>().copied());
        response
    };
    router.layer(middleware::map_response_with_state(service, count))
}

fn add_route(router: Router<Arc<App>>, route: Route, app: &Arc<App>) -> Router<Arc<App>> {
    let handlers = route.handlers.fallback(wrong_method);
    let handlers = match route.access {
        Some(access) => {
            handlers.layer(middleware::from_fn_with_state((app.clone(), access), guard))
        }
        None => handlers,
    };
    router.route(route.path, handlers)
}

async fn no_route(uri: Uri) -> ProblemResponse {
    let path: String = uri.path().chars().take(500).collect();
    Problem::new(Code::NotFound, format!("there is no route {path}")).into()
}

async fn wrong_method(method: Method) -> ProblemResponse {
    Problem::new(
        Code::MethodNotAllowed,
        format!("this route does not take {method}; see the Allow header"),
    )
    .into()
}
