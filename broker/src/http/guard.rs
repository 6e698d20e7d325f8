//! Who is calling, and whether they may use the route.

use std::{borrow::Cow, net::IpAddr, sync::Arc};

use axum::{
    extract::{RawPathParams, Request, State, rejection::RawPathParamsRejection},
    http::{HeaderMap, Method, header, uri::Authority},
    middleware::Next,
    response::Response,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use rowmq_api::{Code, Problem, TokenSpec};
use subtle::ConstantTimeEq;

use super::{App, Origins, answer::Refusal};
use crate::service::{Caller, Right};

pub(crate) struct Access {
    /// The hash of the admin token. Without one, any program on this machine is the admin.
    pub(super) admin: Option<String>,
    pub(super) origins: Origins,
}

impl Access {
    pub fn new(admin_token: Option<&str>, origins: Origins) -> Self {
        Self { admin: admin_token.map(TokenSpec::hash), origins }
    }

    /// For a request that need not carry a token yet. An open broker still takes only a local one.
    pub(super) fn admit(&self, headers: &HeaderMap) -> Result<(), Problem> {
        match self.admin {
            Some(_) => Ok(()),
            None => check_local(headers, &self.origins),
        }
    }

    /// Who sent `token`, wherever its protocol carries it. The service has yet to authorise them.
    pub(super) fn identify(
        &self,
        headers: &HeaderMap,
        token: Option<&[u8]>,
    ) -> Result<Caller, Problem> {
        self.admit(headers)?;
        let Some(admin) = &self.admin else { return Ok(Caller::Admin) };
        let missing =
            || Problem::new(Code::Unauthorized, "send a token as Authorization: Bearer TOKEN");
        let hash = TokenSpec::hash(token.ok_or_else(missing)?);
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
    /// The admin, or a member, whom the service keeps to their applications.
    Person,
    Publish,
    Consume,
    /// Its producers may read a topic, and only a person may change it.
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
            (Self::Admin, _) => Right::Administer,
            (Self::Person | Self::PublishToRead | Self::ConsumeToRead, _) => Right::Operate,
        }
    }
}

/// What a request must be allowed. It is checked again after a body that was slow to arrive.
#[derive(Clone)]
pub(super) struct RouteCheck {
    caller: Caller,
    needs: Needs,
    method: Method,
    name: String,
}

impl RouteCheck {
    pub async fn run(&self, app: &App) -> Result<(), Problem> {
        let right = self.needs.right(&self.method, &self.name);
        Ok(app.broker.authorize(&self.caller, right).await?)
    }
}

/// Runs before the body is read. Handlers find the [`Caller`] among the request's extensions.
pub(super) async fn guard(
    State((app, needs)): State<(Arc<App>, Needs)>,
    names: Result<RawPathParams, RawPathParamsRejection>,
    mut request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let token = token(request.headers()).map(Cow::into_owned);
    let mut caller = app.access.identify(request.headers(), token.as_deref())?;
    if let Some(token) = token {
        caller = app.broker.resume(&token, app.access.admin.as_deref()).await?.unwrap_or(caller);
    }
    let name =
        names.as_ref().ok().and_then(|names| names.iter().next()).map_or("", |(_, name)| name);
    let check = RouteCheck {
        caller: caller.clone(),
        needs,
        method: request.method().clone(),
        name: name.to_owned(),
    };
    check.run(&app).await?;
    request.extensions_mut().insert(check);
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}

pub(super) fn token(headers: &HeaderMap) -> Option<Cow<'_, [u8]>> {
    bearer(headers).map(Cow::Borrowed).or_else(|| offered_token(headers).map(Cow::Owned))
}

pub(super) fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}

/// A browser cannot set a WebSocket's headers, except for its list of subprotocols.
fn offered_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let lists = headers.get_all(header::SEC_WEBSOCKET_PROTOCOL).iter();
    let mut offers = lists.flat_map(|list| list.as_bytes().split(|byte| *byte == b','));
    let encoded = offers.find_map(|offer| offer.trim_ascii().strip_prefix(b"bearer."))?;
    BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()
}

/// A page can make a browser call loopback, either directly, which shows in `Origin`, or through a
/// name of its own that it points there, which shows in `Host`.
fn check_local(headers: &HeaderMap, origins: &Origins) -> Result<(), Problem> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text(header::HOST);
    let is_own = |origin: &str| host.is_some() && origin.split_once("://").map(|it| it.1) == host;
    let allowed = text(header::ORIGIN).is_none_or(|it| is_own(it) || origins.allows(it.as_bytes()));
    if allowed && host.is_none_or(is_loopback) {
        return Ok(());
    }
    let detail = "a broker without a token answers only to localhost, and to no other origin; set --admin-token or --allow-origins";
    Err(Problem::new(Code::Forbidden, detail))
}

fn is_loopback(authority: &str) -> bool {
    authority.parse().is_ok_and(|authority: Authority| {
        let host = authority.host();
        host.eq_ignore_ascii_case("localhost")
            || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}
