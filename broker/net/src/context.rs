//! What the routes of all protocols on one listener share.

use std::{net::IpAddr, sync::Arc, time::Duration};

use axum::http::{HeaderMap, header, uri::Authority};
use rowmq_api::{Code, Problem};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::{origins::Origins, socket::Sockets, unsent::Unsent};

/// The bytes of request bodies that may be in memory, not yet decoded.
const BODY_BYTES: usize = 256 << 20;

/// The limits and the shutdown signals of one listener.
pub struct Context {
    /// The web pages that may call from a browser.
    pub origins: Origins,
    /// How long a client may take to send a body, or to read a response or a frame.
    pub client_timeout: Duration,
    pub unsent: Unsent,
    pub sockets: Sockets,
    /// The first step of a shutdown. The broker is no longer ready, takes no new WebSocket, and
    /// ends each connection with its next response.
    pub stopping: CancellationToken,
    /// The second step. No connection is accepted, idle ones are closed, and each WebSocket gives
    /// its messages back and ends.
    pub closing: CancellationToken,
    pub(crate) body_bytes: Semaphore,
    is_local_only: bool,
}

impl Context {
    /// Set `is_local_only` for a broker that asks for no token.
    pub fn new(origins: Origins, client_timeout: Duration, is_local_only: bool) -> Arc<Self> {
        let stopping = CancellationToken::new();
        Arc::new(Self {
            origins,
            client_timeout,
            unsent: Unsent::default(),
            sockets: Sockets::new(stopping.clone()),
            stopping,
            closing: CancellationToken::new(),
            body_bytes: Semaphore::new(BODY_BYTES),
            is_local_only,
        })
    }

    /// Keeps other sites' web pages away from a broker that asks for no token. Call it for every
    /// request, before anything else.
    pub fn admit(&self, headers: &HeaderMap) -> Result<(), Problem> {
        if self.is_local_only { check_local(headers, &self.origins) } else { Ok(()) }
    }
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
