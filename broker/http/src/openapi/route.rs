//! An entry of the route table. The router and the OpenAPI document are both built from these
//! entries, so a handler compiles only if its arguments and its return type can describe
//! themselves.

use std::sync::Arc;

use axum::{
    Extension,
    handler::Handler,
    http::Method,
    routing::{MethodFilter, MethodRouter},
};

use super::{Described, Operation};
use crate::{
    app::App,
    request::guard::{Access, Guarded},
};

/// A path, the access that it requires, and its handlers.
pub(crate) struct Route {
    pub path: &'static str,
    /// `None` if anyone may call it.
    pub access: Option<Access>,
    pub handlers: MethodRouter<Arc<App>>,
    pub endpoints: Vec<Endpoint>,
}

/// One method of a route, as the document shows it.
pub(crate) struct Endpoint {
    pub method: Method,
    /// The `operationId`. Generated clients name their methods after it, so it must not change.
    pub id: &'static str,
    pub summary: &'static str,
    pub describe: fn(&mut Operation),
    pub idempotent: bool,
    /// Whether the body can name a state, which gives 412 once it no longer holds.
    pub conditional: bool,
}

pub(crate) fn route(path: &'static str, access: impl Into<Option<Access>>) -> Route {
    Route { path, access: access.into(), handlers: MethodRouter::new(), endpoints: Vec::new() }
}

macro_rules! methods {
    ($($name:ident $method:ident),+) => {$(
        pub fn $name<H, T, A>(mut self, handler: H, id: &'static str, summary: &'static str) -> Self
        where
            H: Handler<T, Arc<App>> + Described<A>,
            T: 'static,
        {
            let (method, describe) = (Method::$method, H::describe);
            let handler = Guarded { access: self.access, handler };
            let (idempotent, conditional) = (false, false);
            self.endpoints.push(Endpoint { method, id, summary, describe, idempotent, conditional });
            Self { handlers: self.handlers.on(MethodFilter::$method, handler), ..self }
        }
    )+};
}

impl Route {
    methods!(get GET, put PUT, post POST, patch PATCH, delete DELETE);

    /// Documents that the handler added last honours an `Idempotency-Key`.
    pub fn idempotent(mut self) -> Self {
        if let Some(last) = self.endpoints.last_mut() {
            last.idempotent = true;
        }
        self
    }

    /// Documents that the body of the handler added last can name a state that must still hold.
    pub fn conditional(mut self) -> Self {
        if let Some(last) = self.endpoints.last_mut() {
            last.conditional = true;
        }
        self
    }

    /// Gives `value`, as an [`Extension`], to the handlers added so far.
    pub fn with(self, value: impl Clone + Send + Sync + 'static) -> Self {
        Self { handlers: self.handlers.layer(Extension(value)), ..self }
    }
}
