//! Identifies the caller, and checks that they may use the route.

use std::{borrow::Cow, sync::Arc};

use axum::{
    extract::{FromRequestParts, RawPathParams, Request},
    handler::Handler,
    http::{HeaderMap, Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use futures::future::BoxFuture;
use rowmq_api::{Code, Problem};
use rowmq_net::ProblemResponse;
use rowmq_service::{Handle, Right};

use crate::app::App;

/// The access that a route requires. The topic or the group is the first name in the path.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Admin,
    /// The admin or a member. The service limits a member to their applications.
    Person,
    /// Any person, including a viewer.
    OwnAccount,
    /// Any person, or a token with `read`, may read it. Only the admin or a member may change it.
    ObserveToRead,
    /// Like `ObserveToRead`, unless the caller is limited to some applications.
    ObserveAll,
    Publish,
    Consume,
    /// Like `ObserveToRead`, and a topic's producers may read it too.
    PublishToRead,
    /// Like `ObserveToRead`, and a group's consumers may read it too.
    ConsumeToRead,
    AnyToken,
}

impl Access {
    fn right<'a>(self, method: &Method, name: &'a str) -> Right<'a> {
        match (self, method == Method::GET || method == Method::HEAD) {
            (Self::Publish, _) => Right::Publish(name),
            (Self::Consume, _) => Right::Consume(name),
            (Self::PublishToRead, true) => Right::ObserveTopic(name),
            (Self::ConsumeToRead, true) => Right::ObserveGroup(name),
            (Self::ObserveToRead, true) => Right::Observe,
            (Self::ObserveAll, _) => Right::ObserveAll,
            (Self::OwnAccount, _) => Right::OwnAccount,
            (Self::AnyToken, _) => Right::Connect,
            (Self::Admin, _) => Right::Administer,
            (Self::Person | Self::ObserveToRead | Self::PublishToRead | Self::ConsumeToRead, _) => {
                Right::Operate
            }
        }
    }

    /// Whether the routes are those of producers and consumers, whose token may be
    /// [admitted](Handle::admit) without a read of the catalog.
    fn is_for_delivery(self) -> bool {
        matches!(self, Self::Publish | Self::Consume)
    }
}

/// A handler whose caller is authorised before the body is read, so that an unauthorised caller
/// takes none of the broker's memory. The handler finds the caller's [`Handle`] among the request's
/// extensions.
///
/// This is no middleware, because axum clones and boxes each layer for each request.
#[derive(Clone)]
pub(crate) struct Guarded<H> {
    /// `None` if anyone may call the handler.
    pub access: Option<Access>,
    pub handler: H,
}

impl<H: Handler<T, Arc<App>>, T: 'static> Handler<T, Arc<App>> for Guarded<H> {
    type Future = BoxFuture<'static, Response>;

    fn call(self, request: Request, app: Arc<App>) -> Self::Future {
        let Self { access, handler } = self;
        let Some(access) = access else { return Box::pin(handler.call(request, app)) };
        let (mut parts, body) = request.into_parts();
        Box::pin(async move {
            let admission = match Admission::of(&mut parts, access, &app).await {
                Ok(admission) => admission,
                Err(problem) => return ProblemResponse::from(problem).into_response(),
            };
            parts.extensions.insert(admission.handle.clone());
            let response = handler.call(Request::from_parts(parts, body), app).await;
            if access.is_for_delivery()
                && blames_the_request(response.status())
                && let Err(problem) = admission.handle.authorize(admission.right()).await
            {
                return ProblemResponse::from(problem).into_response();
            }
            response
        })
    }
}

/// A caller that has been let in, and what for.
struct Admission {
    handle: Handle,
    access: Access,
    method: Method,
    names: Option<RawPathParams>,
}

impl Admission {
    async fn of(parts: &mut Parts, access: Access, app: &App) -> Result<Self, Problem> {
        app.net.check_origin(&parts.headers)?;
        let names = RawPathParams::from_request_parts(parts, &()).await.ok();
        let token = token(&parts.headers);
        if token.is_none() && app.service.has_admin_token() {
            let detail = "send a token as Authorization: Bearer TOKEN";
            return Err(Problem::new(Code::Unauthorized, detail));
        }
        let token = token.unwrap_or_default();
        let session = app.service.handle_for_session(&token).await?;
        let handle = session.unwrap_or_else(|| app.service.handle_for_token(&token));
        let right = access.right(&parts.method, first_name(names.as_ref()));
        let handle = match access.is_for_delivery() {
            true => handle.admit(right).await?,
            false => handle.authorize(right).await?,
        };
        Ok(Self { handle, access, method: parts.method.clone(), names })
    }

    fn right(&self) -> Right<'_> {
        self.access.right(&self.method, first_name(self.names.as_ref()))
    }
}

fn first_name(names: Option<&RawPathParams>) -> &str {
    names.and_then(|names| names.iter().next()).map_or("", |(_, name)| name)
}

/// Whether a caller that has lost its right must be told that instead. An error that asks for a
/// retry stays, because it may say that the request has taken effect, and because the database
/// should get no further read while it is overloaded.
fn blames_the_request(status: StatusCode) -> bool {
    status.is_client_error() && status != StatusCode::TOO_MANY_REQUESTS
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
