//! The request and the response that open a WebSocket (RFC 6455, section 4.2).

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use hyper::upgrade::OnUpgrade;
use rowmq_api::{Invalid, stream::PROTOCOL};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use crate::response::ProblemResponse;

/// Extracts a valid request to open a WebSocket.
pub struct Upgrade {
    pub(super) response: Response,
    pub(super) connection: OnUpgrade,
}

impl<S: Sync> FromRequestParts<S> for Upgrade {
    type Rejection = ProblemResponse;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ProblemResponse> {
        let headers = &parts.headers;
        let is_websocket = header_contains(headers, header::UPGRADE, "websocket")
            && header_contains(headers, header::SEC_WEBSOCKET_VERSION, "13");
        let (Some(key), Some(connection), true) =
            (headers.get(header::SEC_WEBSOCKET_KEY), parts.extensions.remove(), is_websocket)
        else {
            return Err(Invalid::new("", "this route is a WebSocket; open it as one").into());
        };
        let accepted = [
            (header::CONNECTION, "upgrade".to_owned()),
            (header::UPGRADE, "websocket".to_owned()),
            (header::SEC_WEBSOCKET_ACCEPT, derive_accept_key(key.as_bytes())),
        ];
        let mut response = (StatusCode::SWITCHING_PROTOCOLS, accepted).into_response();
        if header_contains(headers, header::SEC_WEBSOCKET_PROTOCOL, PROTOCOL) {
            let selected = HeaderValue::from_static(PROTOCOL);
            response.headers_mut().insert(header::SEC_WEBSOCKET_PROTOCOL, selected);
        }
        Ok(Self { response, connection })
    }
}

fn header_contains(headers: &HeaderMap, name: HeaderName, wanted: &str) -> bool {
    let lists = headers.get_all(name).iter().filter_map(|list| list.to_str().ok());
    lists.flat_map(|list| list.split(',')).any(|item| item.trim().eq_ignore_ascii_case(wanted))
}
