//! The web console. Like every adapter, it only translates: the service decides who may do what.
//!
//! | Module | Job |
//! |---|---|
//! | `request` | Reads a request: its user, its fields and its CSRF token |
//! | `dispatch` | Runs a request's page, or leads to the sign-in |
//! | `draft` | What was typed into a form, on its way to being shown again |
//! | `pages` | One function for each page, which calls the service and lays out blocks |
//! | `view` | The blocks, which `templates/` turn into escaped HTML |
//! | `response` | Renders a page, and adds the security headers |
//! | `navigation` | The menu, and the flash message after a form |
//! | `i18n` | English and Simplified Chinese |
//!
//! Every page's path has one segment and every link is relative, so the console works under any
//! prefix.
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod app;
mod dispatch;
mod draft;
mod i18n;
mod navigation;
mod pages;
mod request;
mod response;
mod view;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    routing::{MethodFilter, get, on},
};
use rowmq_net::Context;
use rowmq_service::Service;

use self::{app::App, pages::Methods, request::PageRequest};

pub use self::app::Site;

/// The pages and their assets.
pub fn router(service: Service, net: Arc<Context>, site: Site) -> Router {
    let pages = pages::ALL.iter().fold(Router::new(), |router, route| {
        let methods = match route.methods {
            Methods::Get => MethodFilter::GET,
            Methods::Post => MethodFilter::POST,
            Methods::Form | Methods::PublicForm => MethodFilter::GET.or(MethodFilter::POST),
        };
        let handler = move |State(app): State<Arc<App>>, http_request: Request| {
            let request = PageRequest::new(app, route.name, &http_request);
            dispatch::serve(route, request, http_request)
        };
        router.route(&format!("/{}", route.name), on(methods, handler))
    });
    let router = response::ASSETS.iter().fold(pages, |router, asset| {
        router.route(&format!("/{}", asset.name), get(async || asset.response()))
    });
    router.with_state(Arc::new(App { service, net, site }))
}
