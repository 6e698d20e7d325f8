//! Identifies the caller, and checks that they may use the route.

use std::{borrow::Cow, sync::Arc};

use axum::{
    extract::{RawPathParams, Request, State, rejection::RawPathParamsRejection},
    http::{HeaderMap, Method, header},
    middleware::Next,
    response::Response,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use rowmq_api::{Code, Problem};
use rowmq_net::ProblemResponse;
use rowmq_service::Right;

use crate::app::App;

/// The access that a route requires. The topic or the group is the first name in the path.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Admin,
    /// The admin or a member. The service limits a member to their applications.
    Person,
    Publish,
    Consume,
    /// A topic's producers may read it. Only a person may change it.
    PublishToRead,
    /// A group's consumers may read it. Only a person may change it.
    ConsumeToRead,
    AnyToken,
}

impl Access {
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

/// Authorises a request before its body is read, so that an unauthorised caller takes none of the
/// broker's memory. Handlers find the caller's [`Handle`](rowmq_service::Handle) among the
/// request's extensions.
pub(crate) async fn guard(
    State((app, access)): State<(Arc<App>, Access)>,
    names: Result<RawPathParams, RawPathParamsRejection>,
    mut request: Request,
    next: Next,
) -> Result<Response, ProblemResponse> {
    app.net.check_origin(request.headers())?;
    let token = token(request.headers()).map(Cow::into_owned);
    if token.is_none() && app.service.has_admin_token() {
        let detail = "send a token as Authorization: Bearer TOKEN";
        return Err(Problem::new(Code::Unauthorized, detail).into());
    }
    let token = token.unwrap_or_default();
    let session = app.service.handle_for_session(&token).await?;
    let handle = session.unwrap_or_else(|| app.service.handle_for_token(&token));
    let name =
        names.as_ref().ok().and_then(|names| names.iter().next()).map_or("", |(_, name)| name);
    let handle = handle.authorize(access.right(request.method(), name)).await?;
    request.extensions_mut().insert(handle);
    Ok(next.run(request).await)
}

fn token(headers: &HeaderMap) -> Option<Cow<'_, [u8]>> {
    bearer(headers).map(Cow::Borrowed).or_else(|| subprotocol_token(headers).map(Cow::Owned))
}

pub(crate) fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}

/// Reads a token from the list of subprotocols, which is the only header of a WebSocket that a
/// browser can set.
fn subprotocol_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let lists = headers.get_all(header::SEC_WEBSOCKET_PROTOCOL).iter();
    let mut offers = lists.flat_map(|list| list.as_bytes().split(|byte| *byte == b','));
    let encoded = offers.find_map(|offer| offer.trim_ascii().strip_prefix(b"bearer."))?;
    BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()
}
