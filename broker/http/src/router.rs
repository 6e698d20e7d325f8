//! Builds routers from the route table.

use std::sync::Arc;

use axum::{
    Router,
    http::{Method, Uri},
    response::Response,
};
use rowmq_api::{Code, Problem};
use rowmq_net::{Context, ProblemResponse};
use rowmq_service::Service;
use tower::util::MapResponseLayer;

use crate::{
    app::App,
    openapi::route::Route,
    request::guard::{Access, Guarded},
    routes,
};

/// Every route of the API except the probes, and the fallback for a path that no protocol serves.
pub fn api(service: Service, net: Arc<Context>) -> Router {
    let cors = net.origins.cors_layer();
    let app = Arc::new(App { service, net });
    let unknown = Guarded { access: Some(Access::AnyToken), handler: no_route };
    let routes = routes::api().into_iter().flat_map(|section| section.routes);
    let router = routes.fold(Router::new().fallback(unknown), add_route).with_state(app);
    match cors {
        Some(cors) => router.layer(cors),
        None => router,
    }
}

/// `/healthz` and `/readyz`.
pub fn probes(service: Service, net: Arc<Context>) -> Router {
    let app = Arc::new(App { service, net });
    let routes = routes::probes().routes;
    routes.into_iter().fold(Router::new(), add_route).with_state(app)
}

/// Counts the responses of `router` for the metrics. An error is recognised by the [`Code`] among
/// its response's extensions, because some protocols send errors with status 200.
pub fn count_responses(router: Router, service: Service) -> Router {
    router.layer(MapResponseLayer::new(move |response: Response| {
        service.count_response(response.extensions().get::<Code>().copied());
        response
    }))
}

fn add_route(router: Router<Arc<App>>, route: Route) -> Router<Arc<App>> {
    let other_methods = Guarded { access: route.access, handler: wrong_method };
    router.route(route.path, route.handlers.fallback(other_methods))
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
