//! The web pages that may call from a browser.

use std::{sync::Arc, time::Duration};

use axum::http::{HeaderValue, header};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use crate::error::SettingError;

/// How long a browser may rely on the answer to a preflight request.
const PREFLIGHT_AGE: Duration = Duration::from_secs(600);

#[derive(Clone, Default)]
pub struct Origins(pub Arc<[String]>);

impl Origins {
    pub fn new(listed: Vec<String>) -> Result<Self, SettingError> {
        let listed = listed.iter().map(|text| text.trim()).filter(|text| !text.is_empty());
        listed.map(as_browsers_send).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn allows(&self, origin: &[u8]) -> bool {
        self.0.iter().any(|allowed| allowed.as_bytes() == origin)
    }

    /// Cookies are not let through, so a page has only the token that it was given.
    pub fn layer(&self) -> Option<CorsLayer> {
        let origins = self.clone();
        let allowed = move |origin: &HeaderValue, _: &_| origins.allows(origin.as_bytes());
        let layer = CorsLayer::new()
            .allow_origin(AllowOrigin::predicate(allowed))
            .allow_methods(AllowMethods::mirror_request())
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers([header::RETRY_AFTER])
            .max_age(PREFLIGHT_AGE);
        (!self.0.is_empty()).then_some(layer)
    }
}

fn as_browsers_send(text: &str) -> Result<String, SettingError> {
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
        assert_eq!(as_browsers_send("HTTPS://Shop.Example:443/").unwrap(), "https://shop.example");
        assert_eq!(as_browsers_send("http://[::1]:3000").unwrap(), "http://[::1]:3000");
        for text in ["*", "null", "shop.example", "https://*.example", "https://a.example/app"] {
            assert!(as_browsers_send(text).is_err(), "{text}");
        }
    }
}
