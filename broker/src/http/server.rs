//! Accepts connections, and decides how long each lives.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    http::{HeaderValue, header},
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
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// Further connections wait in the kernel's queue.
const CONNECTIONS: usize = 32_768;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// For the headers of a connection's next request. It is longer than clients and load balancers
/// keep an idle connection, so that they are the ones to close it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) struct Server {
    pub router: Router,
    pub tls: Option<TlsAcceptor>,
    /// A connection that is older ends with its next answer. The client's next one then goes
    /// through the load balancer again, and may reach a broker that was added since.
    pub max_age: Option<Duration>,
    /// From now on, every connection ends with its next answer.
    pub stopping: CancellationToken,
    /// From now on, no connection is accepted and idle ones are closed.
    pub closing: CancellationToken,
}

impl Server {
    /// Serves until it is closing and every running request has been answered.
    pub async fn run(self, mut listener: TcpListener) {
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
        server.closing.run_until_cancelled(accepting).await;
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    async fn greet(&self, stream: TcpStream) {
        // Otherwise an answer that spans packets can wait 40 ms for an acknowledgement.
        let _ = stream.set_nodelay(true);
        let Some(tls) = &self.tls else { return self.converse(stream).await };
        let handshake =
            self.closing.run_until_cancelled(timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)));
        if let Some(Ok(Ok(stream))) = handshake.await {
            self.converse(stream).await;
        }
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        // Connections that were opened together should not all end together.
        let (opened, max_age) =
            (Instant::now(), self.max_age.map(|age| age.mul_f64(rand::random_range(0.8..1.0))));
        let routes = TowerToHyperService::new(self.router.clone());
        let service = service_fn(|request| {
            routes.call(request).map_ok(|mut response| {
                if self.stopping.is_cancelled()
                    || max_age.is_some_and(|age| opened.elapsed() >= age)
                {
                    response
                        .headers_mut()
                        .insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                response
            })
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIMEOUT)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = pin!(connection);
        if self.closing.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            // An error here is the client's: it hung up, or sent something that is not HTTP.
            let _ = connection.await;
        }
    }
}
