//! The WebSocket at `/v1/stream`.
//!
//! One task reads the frames that have arrived, runs their requests and sends the replies. Each
//! subscription has its own task that pushes messages.

mod requests;
mod shared_writer;
mod subscriptions;

use std::time::Duration;

use axum::{extract::State, response::Response};
use rowmq_net::{
    Context, ProblemResponse,
    socket::{CloseReason, Reader, Upgrade},
};
use rowmq_service::EndReason;
use tokio::time::timeout;

use self::{requests::Stream, shared_writer::SharedWriter, subscriptions::Subscriptions};
use crate::{
    app::Shared,
    request::{caller::Caller, extract::Query},
};

/// An idle client is pinged this often.
const PING_INTERVAL: Duration = Duration::from_secs(15);
/// A client that sends nothing for this long has missed three pings, and is disconnected.
const IDLE_TIMEOUT: Duration = Duration::from_secs(55);

pub(crate) async fn open(
    State(app): Shared,
    _: Query,
    caller: Caller,
    upgrade: Upgrade,
) -> Result<Response, ProblemResponse> {
    let net = app.net.clone();
    Ok(app.net.sockets.accept(upgrade, async move |mut reader: Reader, writer| {
        let writer = SharedWriter::new(writer, &net);
        let subscriptions = Subscriptions::new(writer.clone(), reader.disconnect_signal());
        let mut stream = Stream { handle: caller.handle, subscriptions };
        reader.allow_large_frames();
        let Err(close_reason) = serve(&net, &mut stream, &mut reader, &writer).await;
        let reason = match close_reason {
            CloseReason::Closed => EndReason::ConsumerLeft,
            CloseReason::Broken => EndReason::ConnectionLost,
            _ => EndReason::BrokerClosed,
        };
        // Release the messages before closing, so that a client that sees its connection closed
        // knows that its messages are available again.
        stream.subscriptions.end_all(reason).await;
        writer.close(&close_reason).await;
        reader.linger().await;
    })?)
}

async fn serve(
    net: &Context,
    stream: &mut Stream,
    reader: &mut Reader,
    writer: &SharedWriter,
) -> Result<std::convert::Infallible, CloseReason> {
    loop {
        let frames = tokio::select! {
            biased;
            () = net.closing.cancelled() => return Err(CloseReason::Stopping),
            () = writer.stalled() => return Err(CloseReason::Broken),
            frames = timeout(PING_INTERVAL, reader.next_frames()) => frames,
        };
        // A failed write does not end the loop, because acks that arrived before the failure must
        // still be read.
        match frames {
            Ok(frames) => {
                let frames = frames?;
                let has_subscriptions = !stream.subscriptions.is_empty();
                let replying = async {
                    writer.send(&stream.handle_frames(frames).await?).await;
                    Ok::<(), CloseReason>(())
                };
                if has_subscriptions {
                    reader.read_ahead_during(replying).await?
                } else {
                    replying.await?
                }
                stream.subscriptions.start_pushing();
            }
            Err(_) if reader.idle_time() > IDLE_TIMEOUT => return Err(CloseReason::Broken),
            Err(_) => writer.ping().await,
        }
    }
}
