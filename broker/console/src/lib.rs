//! The web console. Like every adapter it only translates: the services decide who may do what.
//!
//! | Module | Job |
//! |---|---|
//! | `visit` | Reads a request: who is there, with which fields, and whether it came from our own page |
//! | `pages` | One function for each page, which asks the services and lays out blocks |
//! | `view` | The blocks, which `templates/` turn into escaped HTML |
//! | `reply` | Renders, with the headers that keep a page safe |
//! | `navigation` | The menu, and the notice of what the last form has done |
//! | `words` | English and Simplified Chinese |
//!
//! Every page is one segment deep and every link is relative, so it works under any prefix.
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod app;
mod navigation;
mod pages;
mod reply;
mod view;
mod visit;
mod words;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    response::Response,
    routing::{MethodFilter, get, on},
};
use rowmq_api::Code;
use rowmq_net::Context;
use rowmq_service::Service;

use self::{
    app::App,
    pages::{Entry, Takes},
    reply::Reply,
    view::link,
    visit::Visit,
};

pub use self::app::Site;

/// The pages and their assets.
pub fn router(service: Service, net: Arc<Context>, site: Site) -> Router {
    let pages = pages::ALL.iter().fold(Router::new(), |router, entry| {
        let methods = match entry.takes {
            Takes::Get => MethodFilter::GET,
            Takes::Post => MethodFilter::POST,
            Takes::Form | Takes::Anyone => MethodFilter::GET.or(MethodFilter::POST),
        };
        let handler = move |State(app): State<Arc<App>>, request: Request| {
            let visit = Visit::new(app, entry.name, &request);
            words::speaking(visit.language, serve(entry, visit, request))
        };
        router.route(&format!("/{}", entry.name), on(methods, handler))
    });
    let router = reply::ASSETS.iter().fold(pages, |router, asset| {
        router.route(&format!("/{}", asset.name), get(async || asset.response()))
    });
    router.with_state(Arc::new(App { service, net, site }))
}

async fn serve(entry: &Entry, mut visit: Visit, request: Request) -> Response {
    let reply = match visit.enter(request, entry.takes == Takes::Anyone).await {
        Ok(()) => (entry.run)(&visit).await,
        Err(problem) => Err(problem),
    };
    let reply = reply.unwrap_or_else(|problem| match problem.code {
        Code::Unauthorized => Reply::to(link("sign-in", [("back", visit.here())])),
        _ => pages::refusal(&problem),
    });
    reply.render(&visit)
}
