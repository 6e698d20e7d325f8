//! Accepts connections, and bounds what a silent one can hold.

use std::{pin::pin, sync::Arc, time::Duration};

use axum::{Router, serve::Listener};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::Semaphore,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// Further connections wait in the kernel's queue.
const CONNECTIONS: usize = 32_768;
/// For the headers of a connection's next request. It is longer than clients and load balancers
/// keep an idle connection, so that they are the ones to close it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

/// Serves until `closing` is cancelled and every running request has been answered.
pub(crate) async fn serve(mut listener: TcpListener, router: Router, closing: CancellationToken) {
    let (room, connections) = (Arc::new(Semaphore::new(CONNECTIONS)), TaskTracker::new());
    let accepting = async {
        while let Ok(permit) = room.clone().acquire_owned().await {
            // axum's `accept` rides out errors, such as having no file descriptor left.
            let (stream, _) = Listener::accept(&mut listener).await;
            // Otherwise an answer that spans packets can wait 40 ms for an acknowledgement.
            let _ = stream.set_nodelay(true);
            let (router, closing) = (router.clone(), closing.clone());
            connections.spawn(async move {
                converse(stream, router, closing).await;
                drop(permit);
            });
        }
    };
    closing.run_until_cancelled(accepting).await;
    drop(listener);
    connections.close();
    connections.wait().await;
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    closing: CancellationToken,
) {
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    let mut connection = pin!(connection);
    if closing.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        // An error here is the client's: it hung up, or sent something that is not HTTP.
        let _ = connection.await;
    }
}
