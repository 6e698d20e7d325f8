//! `--path-prefix`, for a proxy that passes the whole path on.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    http::Uri,
    middleware::{self, Next},
    response::{IntoResponse, Redirect, Response},
};
use rowmq_api::Name;

use crate::error::SettingError;

/// The path prefix: empty, or a path such as `/rowmq`.
#[derive(Clone, Default)]
pub struct Prefix(pub Arc<str>);

impl Prefix {
    pub fn new(text: &str) -> Result<Self, SettingError> {
        let text = text.trim_end_matches('/');
        let mut segments = text.split('/');
        if segments.next() != Some("") || segments.any(|it| it.parse::<Name>().is_err()) {
            return Err(SettingError::Prefix(text.into()));
        }
        Ok(Self(text.into()))
    }

    /// Serves `router` under the prefix. The routes also stay available without the prefix, for
    /// probes and for clients that bypass the proxy.
    pub fn wrap(self, router: Router) -> Router {
        if self.0.is_empty() {
            return router;
        }
        Router::new().fallback_service(router).layer(middleware::from_fn_with_state(self, strip))
    }
}

async fn strip(State(Prefix(prefix)): State<Prefix>, mut request: Request, next: Next) -> Response {
    if request.uri().path() == &*prefix {
        // The console's links are relative, so its URL must end with a slash.
        return Redirect::permanent(&format!("{prefix}/")).into_response();
    }
    let rest = request.uri().path_and_query().and_then(|it| it.as_str().strip_prefix(&*prefix));
    if let Some(Ok(uri)) = rest.filter(|rest| rest.starts_with('/')).map(Uri::try_from) {
        *request.uri_mut() = uri;
    }
    next.run(request).await
}
