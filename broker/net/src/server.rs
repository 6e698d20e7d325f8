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
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::timeout,
};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use crate::{
    context::Context,
    inflow::Inflow,
    outflow::{Load, Outflow},
    response::Refusal,
    tls::Certificate,
};

/// Further connections wait in the kernel's queue.
const CONNECTIONS: usize = 32_768;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Of a request's first line and its headers. A connection's buffers grow no further either, as
/// they are kept while a request waits.
const HEAD_BYTES: usize = 64 << 10;

pub struct Server {
    pub router: Router,
    pub context: Arc<Context>,
    pub tls: Option<Arc<Certificate>>,
    /// A connection that is older ends with its next answer. The client's next one then goes
    /// through the load balancer again, and may reach a broker that was added since.
    pub max_age: Option<Duration>,
    /// For the headers of a connection's next request.
    pub idle_timeout: Duration,
}

impl Server {
    /// Serves until it is closing and every running request has been answered.
    pub async fn run(self, mut listener: TcpListener) {
        let _renewing =
            self.tls.clone().map(|tls| AbortOnDropHandle::new(tokio::spawn(tls.keep_renewed())));
        let server = Arc::new(self);
        let (room, connections) = (Arc::new(Semaphore::new(CONNECTIONS)), TaskTracker::new());
        let accepting = async {
            while let Ok(permit) = room.clone().acquire_owned().await {
                // axum's `accept` rides out errors, such as having no file descriptor left.
                let (stream, _) = Listener::accept(&mut listener).await;
                let server = server.clone();
                connections.spawn(async move {
                    server.greet(stream).await;
                    drop(permit);
                });
            }
        };
        server.context.closing.run_until_cancelled(accepting).await;
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    async fn greet(&self, stream: TcpStream) {
        // Otherwise an answer that spans packets can wait 40 ms for an acknowledgement.
        let _ = stream.set_nodelay(true);
        let Some(tls) = &self.tls else { return self.converse(stream).await };
        let handshake = self
            .context
            .closing
            .run_until_cancelled(timeout(HANDSHAKE_TIMEOUT, tls.acceptor().accept(stream)));
        if let Some(Ok(Ok(stream))) = handshake.await {
            self.converse(stream).await;
        }
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        // Connections that were opened together should not all end together.
        let (opened, max_age) =
            (Instant::now(), self.max_age.map(|age| age.mul_f64(rand::random_range(0.8..1.0))));
        let routes = TowerToHyperService::new(self.router.clone());
        let load = &Arc::<Mutex<Load>>::default();
        let inflow = Inflow::new(stream);
        let service = service_fn(|mut request: Request<_>| {
            request.extensions_mut().insert(inflow.clone());
            let is_read = request.method() == Method::GET;
            routes.call(request).map_ok(move |response| {
                let mut response = self.weigh(response, is_read, &mut load.lock());
                let is_last = self.context.stopping.is_cancelled()
                    || max_age.is_some_and(|age| opened.elapsed() >= age);
                if is_last && response.status() != StatusCode::SWITCHING_PROTOCOLS {
                    response
                        .headers_mut()
                        .insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                response
            })
        });
        let stream = Outflow::new(inflow.clone(), load.clone(), self.context.client_timeout);
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.idle_timeout)
            .max_header_size(HEAD_BYTES)
            .max_buf_size(HEAD_BYTES)
            .serve_connection(TokioIo::new(stream), service)
            .with_upgrades();
        let mut connection = pin!(connection);
        if self.context.closing.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            // An error here is the client's: it hung up, or sent something that is not HTTP.
            let _ = connection.await;
        }
    }

    /// Counts an answer as unsent. Only that of a read can still be refused, as nothing was done.
    fn weigh(&self, response: Response, is_read: bool, load: &mut Load) -> Response {
        let bytes = response.body().size_hint().lower() as usize;
        if is_read && let Err(problem) = self.context.unsent.check(bytes) {
            return Refusal::from(problem).into_response();
        }
        load.answer = self.context.unsent.add(bytes);
        load.is_upgraded = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        response
    }
}
