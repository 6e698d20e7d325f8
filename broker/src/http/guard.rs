//! Who is calling, and whether they may use the route.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{RawPathParams, Request, State, rejection::RawPathParamsRejection},
    http::{HeaderMap, Method, header, uri::Authority},
    middleware::Next,
    response::Response,
};
use rowmq_api::{Code, Problem, TokenSpec};
use subtle::ConstantTimeEq;

use super::{App, answer::Refusal};
use crate::service::{Caller, Right};

pub(crate) enum Access {
    /// Any program on this machine is the admin, but no web page of another origin.
    Open,
    /// The hash of the admin token.
    Guarded(String),
}

impl Access {
    pub fn new(admin_token: Option<&str>) -> Self {
        admin_token.map_or(Self::Open, |token| Self::Guarded(TokenSpec::hash(token)))
    }

    fn identify(&self, headers: &HeaderMap) -> Result<Caller, Problem> {
        let Self::Guarded(admin) = self else {
            return check_local(headers).map(|()| Caller::Admin);
        };
        let missing =
            || Problem::new(Code::Unauthorized, "send a token as Authorization: Bearer TOKEN");
        let hash = TokenSpec::hash(bearer(headers).ok_or_else(missing)?);
        Ok(if hash.as_bytes().ct_eq(admin.as_bytes()).into() {
            Caller::Admin
        } else {
            Caller::Bearer(hash)
        })
    }
}

/// What a set of routes asks of a token. The topic or the group is the first name in the path.
#[derive(Clone, Copy)]
pub(super) enum Needs {
    Admin,
    Publish,
    Consume,
    /// Its producers may read a topic, and only the admin may change it.
    PublishToRead,
    ConsumeToRead,
    AnyToken,
}

impl Needs {
    fn right<'a>(self, method: &Method, name: &'a str) -> Right<'a> {
        match (self, method == Method::GET) {
            (Self::Publish, _) | (Self::PublishToRead, true) => Right::Publish(name),
            (Self::Consume, _) | (Self::ConsumeToRead, true) => Right::Consume(name),
            (Self::AnyToken, _) => Right::Connect,
            _ => Right::Administer,
        }
    }
}

/// Runs before the body is read. Handlers find the [`Caller`] among the request's extensions.
pub(super) async fn guard(
    State((app, needs)): State<(Arc<App>, Needs)>,
    names: Result<RawPathParams, RawPathParamsRejection>,
    mut request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let caller = app.access.identify(request.headers())?;
    let name =
        names.as_ref().ok().and_then(|names| names.iter().next()).map_or("", |(_, name)| name);
    let right = needs.right(request.method(), name);
    app.broker.authorize(&caller, right).await?;
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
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
