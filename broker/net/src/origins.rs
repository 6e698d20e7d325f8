//! The web pages that may call from a browser.

use std::{sync::Arc, time::Duration};

use axum::http::{HeaderValue, header};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use crate::error::SettingError;

/// How long a browser may cache the response to a preflight request.
const PREFLIGHT_MAX_AGE: Duration = Duration::from_secs(600);

/// The origins in `--allow-origins`, written as browsers send them.
#[derive(Clone, Default)]
pub struct Origins(pub Arc<[String]>);

impl Origins {
    pub fn new(listed: Vec<String>) -> Result<Self, SettingError> {
        let listed = listed.iter().map(|text| text.trim()).filter(|text| !text.is_empty());
        listed.map(normalize).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn allows(&self, origin: &[u8]) -> bool {
        self.0.iter().any(|allowed| allowed.as_bytes() == origin)
    }

    /// The CORS layer, or `None` if no origin is allowed. The layer does not allow cookies, so a
    /// page can use only the token that it was given.
    pub fn cors_layer(&self) -> Option<CorsLayer> {
        let origins = self.clone();
        let allowed = move |origin: &HeaderValue, _: &_| origins.allows(origin.as_bytes());
        let cors_layer = CorsLayer::new()
            .allow_origin(AllowOrigin::predicate(allowed))
            .allow_methods(AllowMethods::mirror_request())
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers([header::RETRY_AFTER, header::ETAG])
            .max_age(PREFLIGHT_MAX_AGE);
        (!self.0.is_empty()).then_some(cors_layer)
    }
}

/// Returns the origin as a browser would write it in the `Origin` header.
fn normalize(text: &str) -> Result<String, SettingError> {
    if let Ok(url) = url::Url::parse(text) {
        let origin = url.origin().ascii_serialization();
        if url.as_str().strip_suffix('/') == Some(&origin) && !origin.contains('*') {
            return Ok(origin);
        }
    }
    Err(SettingError::Origin(text.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_a_scheme_a_host_and_a_port() {
        assert_eq!(normalize("HTTPS://Shop.Example:443/").unwrap(), "https://shop.example");
        assert_eq!(normalize("http://[::1]:3000").unwrap(), "http://[::1]:3000");
        for text in ["*", "null", "shop.example", "https://*.example", "https://a.example/app"] {
            assert!(normalize(text).is_err(), "{text}");
        }
    }
}
