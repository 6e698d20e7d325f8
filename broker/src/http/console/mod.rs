//! The web console. Like every adapter it only translates: the services decide who may do what.
//!
//! | Module | Job |
//! |---|---|
//! | `visit` | Reads a request: who is there, with which fields, and whether it came from our own page |
//! | `pages` | One function for each page, which asks the services and lays out blocks |
//! | `view` | The blocks, which `templates/` turn into escaped HTML |
//! | `reply` | Renders, with the headers that keep a page safe |
//! | `words` | English and Simplified Chinese |
//!
//! Every page is one segment deep and every link is relative, so it works under any prefix.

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
use futures::future::BoxFuture;
use rowmq_api::{Code, Problem};
use rowmq_commit::Result;

use self::{reply::Reply, view::link, visit::Visit};
use super::{App, Shared};

/// A line of the table of pages.
struct Entry {
    name: &'static str,
    takes: Takes,
    run: for<'a> fn(&'a Visit) -> BoxFuture<'a, Result<Reply>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Takes {
    Get,
    Post,
    /// A GET shows a form, and a POST carries it out.
    Form,
    /// The same, for someone who has not signed in.
    Anyone,
}

pub(super) fn router() -> Router<Arc<App>> {
    let pages = pages::ALL.iter().fold(Router::new(), |router, entry| {
        let methods = match entry.takes {
            Takes::Get => MethodFilter::GET,
            Takes::Post => MethodFilter::POST,
            Takes::Form | Takes::Anyone => MethodFilter::GET.or(MethodFilter::POST),
        };
        let handler = move |State(app): Shared, request: Request| {
            let visit = Visit::new(app, entry.name, &request);
            words::speaking(visit.language, serve(entry, visit, request))
        };
        router.route(&format!("/{}", entry.name), on(methods, handler))
    });
    reply::ASSETS.iter().fold(pages, |router, asset| {
        router.route(&format!("/{}", asset.name), get(async || asset.response()))
    })
}

async fn serve(entry: &Entry, mut visit: Visit, request: Request) -> Response {
    let reply = match visit.enter(request, entry.takes == Takes::Anyone).await {
        Ok(()) => (entry.run)(&visit).await,
        Err(problem) => Err(problem.into()),
    };
    let reply = reply.map_err(Problem::from).unwrap_or_else(|problem| match problem.code {
        Code::Unauthorized => Reply::to(link("sign-in", [("back", visit.here())])),
        _ => pages::refusal(&problem),
    });
    reply.render(&visit)
}
