//! Accepts connections, and decides how long each lives.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::HttpBody,
    http::{HeaderValue, Method, Request, StatusCode, header},
    response::{IntoResponse, Response},
    serve::Listener,
};
use futures::TryFutureExt;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::timeout,
};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use tower::Service;

use crate::{
    connection::ClientConnection,
    context::Context,
    response::ProblemResponse,
    tls::Certificate,
    write_timeout::{WriteState, WriteTimeout},
};

/// The most open connections. Further connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 32_768;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The limit on a request's first line and headers. It also limits a connection's buffers, because
/// they stay allocated while a request waits.
const MAX_HEAD_BYTES: usize = 64 << 10;

pub struct Server {
    pub router: Router,
    pub context: Arc<Context>,
    pub tls: Option<Arc<Certificate>>,
    /// A connection older than this closes after its next response. The client's next connection
    /// then goes through the load balancer again, and may reach a broker that was added since.
    pub max_age: Option<Duration>,
    /// How long to wait for the headers of a connection's next request.
    pub idle_timeout: Duration,
}

impl Server {
    /// Serves until [`Context::closing`] is cancelled and every running request has its response.
    pub async fn run(self, mut listener: TcpListener) {
        let _reloading = self
            .tls
            .clone()
            .map(|tls| AbortOnDropHandle::new(tokio::spawn(tls.reload_on_change())));
        let server = Arc::new(self);
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let connections = TaskTracker::new();
        let accepting = async {
            while let Ok(permit) = slots.clone().acquire_owned().await {
                // axum's `accept` retries after errors, such as having no file descriptor left.
                let (stream, _) = Listener::accept(&mut listener).await;
                let server = server.clone();
                connections.spawn(async move {
                    server.serve_connection(stream).await;
                    drop(permit);
                });
            }
        };
        server.context.closing.run_until_cancelled(accepting).await;
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    /// Does the TLS handshake if there is a certificate, and then serves HTTP.
    async fn serve_connection(&self, stream: TcpStream) {
        // Without this, a response that spans packets can wait 40 ms for a TCP acknowledgement.
        let _ = stream.set_nodelay(true);
        let Some(tls) = &self.tls else { return self.serve_http(stream).await };
        let handshake = self
            .context
            .closing
            .run_until_cancelled(timeout(HANDSHAKE_TIMEOUT, tls.acceptor().accept(stream)));
        if let Some(Ok(Ok(stream))) = handshake.await {
            self.serve_http(stream).await;
        }
    }

    async fn serve_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        // The jitter keeps connections that were opened together from closing together.
        let opened = Instant::now();
        let max_age = self.max_age.map(|age| age.mul_f64(rand::random_range(0.8..1.0)));
        // Each look at a token takes its lock, so every connection looks at children of its own.
        let stopping = &self.context.stopping.child_token();
        let closing = self.context.closing.child_token();
        let write_state = &Arc::<Mutex<WriteState>>::default();
        let client = ClientConnection::new(stream);
        let service = service_fn(|mut request: Request<_>| {
            request.extensions_mut().insert(client.clone());
            let is_read = request.method() == Method::GET;
            // A router is always ready.
            self.router.clone().call(request).map_ok(move |response| {
                let mut response = self.reserve_budget(response, is_read, &mut write_state.lock());
                let is_last =
                    stopping.is_cancelled() || max_age.is_some_and(|age| opened.elapsed() >= age);
                if is_last && response.status() != StatusCode::SWITCHING_PROTOCOLS {
                    response
                        .headers_mut()
                        .insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                response
            })
        });
        let stream =
            WriteTimeout::new(client.clone(), write_state.clone(), self.context.client_timeout);
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.idle_timeout)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(stream), service)
            .with_upgrades();
        let mut connection = pin!(connection);
        if closing.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            // An error here is the client's: it disconnected, or sent something that is not HTTP.
            let _ = connection.await;
        }
    }

    /// Counts a response against the response budget. If the budget is used up, the response to a
    /// read is replaced by an error. Other responses are always sent, because their requests have
    /// already taken effect.
    fn reserve_budget(
        &self,
        response: Response,
        is_read: bool,
        write_state: &mut WriteState,
    ) -> Response {
        let bytes = response.body().size_hint().lower() as usize;
        if is_read && let Err(problem) = self.context.response_budget.check(bytes) {
            return ProblemResponse::from(problem).into_response();
        }
        write_state.reservation = self.context.response_budget.reserve(bytes);
        write_state.is_upgraded = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        response
    }
}
