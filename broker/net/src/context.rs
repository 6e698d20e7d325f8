//! What the routes of all protocols on one listener share.

use std::{net::IpAddr, sync::Arc, time::Duration};

use axum::http::{HeaderMap, header, uri::Authority};
use rowmq_api::{Code, Problem};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::{origins::Origins, response_budget::ResponseBudget, socket::Sockets};

/// The budget for request bodies that are in memory and not yet decoded.
const BODY_BYTES: usize = 256 << 20;

/// The limits and the shutdown signals of one listener.
pub struct Context {
    /// The web pages that may call from a browser.
    pub origins: Origins,
    /// How long a client may take to send a body, or to read a response or a frame.
    pub client_timeout: Duration,
    pub response_budget: ResponseBudget,
    pub sockets: Sockets,
    /// The first step of a shutdown. The broker reports that it is not ready, accepts no new
    /// WebSocket, and closes each connection after its next response.
    pub stopping: CancellationToken,
    /// The second step of a shutdown. The listener accepts no connection and closes idle
    /// connections. Each WebSocket releases its messages and closes.
    pub closing: CancellationToken,
    pub(crate) body_budget: Semaphore,
    is_local_only: bool,
}

impl Context {
    /// Set `is_local_only` for a broker that asks for no token.
    pub fn new(origins: Origins, client_timeout: Duration, is_local_only: bool) -> Arc<Self> {
        let stopping = CancellationToken::new();
        Arc::new(Self {
            origins,
            client_timeout,
            response_budget: ResponseBudget::default(),
            sockets: Sockets::new(stopping.clone()),
            stopping,
            closing: CancellationToken::new(),
            body_budget: Semaphore::new(BODY_BYTES),
            is_local_only,
        })
    }

    /// Keeps the web pages of other sites away from a broker that asks for no token. Call this
    /// first for every request.
    pub fn check_origin(&self, headers: &HeaderMap) -> Result<(), Problem> {
        if self.is_local_only { check_local(headers, &self.origins) } else { Ok(()) }
    }
}

/// A web page has two ways to make a browser call loopback. A direct call shows in `Origin`. A call
/// through a DNS name that the attacker points to loopback (DNS rebinding) shows in `Host`.
fn check_local(headers: &HeaderMap, origins: &Origins) -> Result<(), Problem> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text(header::HOST);
    let is_same_origin =
        |origin: &str| host.is_some() && origin.split_once("://").map(|it| it.1) == host;
    let allowed =
        text(header::ORIGIN).is_none_or(|it| is_same_origin(it) || origins.allows(it.as_bytes()));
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
