//! Who may use the API.

use std::net::IpAddr;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use rowmq_api::{Code, Problem};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{Shared, answer::Refusal};

pub(crate) enum Access {
    /// Any program on this machine, but no web page of another origin.
    Open,
    /// Whoever has the token with this hash.
    Token([u8; 32]),
}

impl Access {
    pub fn new(admin_token: Option<&str>) -> Self {
        admin_token.map_or(Self::Open, |token| Self::Token(Sha256::digest(token).into()))
    }

    fn check(&self, headers: &HeaderMap) -> Result<(), Problem> {
        match (self, bearer(headers)) {
            (Self::Open, _) => check_local(headers),
            // Comparing hashes takes the same time whatever the token's length.
            (Self::Token(admin), Some(token)) if Sha256::digest(token)[..].ct_eq(admin).into() => {
                Ok(())
            }
            (_, Some(_)) => Err(Problem::new(Code::Unauthorized, "the token is unknown; check it")),
            (_, None) => {
                Err(Problem::new(Code::Unauthorized, "send a token as Authorization: Bearer TOKEN"))
            }
        }
    }
}

pub(super) fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}

/// A page can make a browser call loopback, either directly, which shows in `Origin`, or through a
/// name of its own that it points there, which shows in `Host`.
fn check_local(headers: &HeaderMap) -> Result<(), Problem> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text(header::HOST);
    let same_origin = text(header::ORIGIN)
        .is_none_or(|origin| host.is_some() && origin.strip_prefix("http://") == host);
    if same_origin && host.is_none_or(is_loopback) {
        return Ok(());
    }
    let detail = "a broker without a token answers only to localhost, and to no other origin; set --admin-token";
    Err(Problem::new(Code::Forbidden, detail))
}

fn is_loopback(authority: &str) -> bool {
    authority.parse().is_ok_and(|authority: Authority| {
        let host = authority.host();
        host.eq_ignore_ascii_case("localhost")
            || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

pub(super) async fn guard(State(app): Shared, request: Request, next: Next) -> Response {
    let mut response = match app.access.check(request.headers()) {
        Ok(()) => next.run(request).await,
        Err(problem) => Refusal::from(problem).into_response(),
    };
    // The client's next connection then reaches another broker.
    if app.stopping.is_cancelled() {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}
