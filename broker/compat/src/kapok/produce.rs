//! A producer's WebSocket.
//!
//! Many producers never read their confirmations. So unsent confirmations are kept as a count and
//! not in a queue, and writing never blocks reading.

use std::{
    convert::Infallible,
    iter,
    time::{Duration, Instant},
};

use axum::{extract::State, response::Response};
use bytes::Bytes;
use rowmq_api::Problem;
use rowmq_net::{
    ProblemResponse,
    socket::{CloseReason, Reader, Upgrade, Writer},
};
use rowmq_service::{Handle, OnRefusal, Right};
use tokio::{sync::watch, time::timeout};

use super::{KeepAlive, handshake::Peer, retry_policy, wire};
use crate::app::{App, Shared};

/// A stopping broker keeps reading until a producer pauses for this long. A producer that does not
/// wait for confirmations would lose the messages that are left unread.
const DRAIN_IDLE_TIMEOUT: Duration = Duration::from_millis(100);
/// The longest that a stopping broker keeps reading.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a producer gets to read its last confirmations.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) async fn open(
    State(app): Shared,
    peer: Peer,
    upgrade: Upgrade,
) -> Result<Response, ProblemResponse> {
    let sockets = app.net.sockets.clone();
    Ok(sockets.accept(upgrade, async move |mut reader, mut writer| {
        let Err(close_reason) = serve(&app, &peer, &mut reader, &mut writer).await;
        peer.close(close_reason, reader, writer).await;
    })?)
}

async fn serve(
    app: &App,
    peer: &Peer,
    reader: &mut Reader,
    writer: &mut Writer,
) -> Result<Infallible, CloseReason> {
    let handle = peer.authenticate(app, Right::Publish(&peer.topic), reader, writer).await?;
    writer.send([wire::RIGHT_SECRET.into()]).await?;
    reader.allow_large_frames();
    let handle = handle.with_client_name(Some(peer.name.clone()));
    let (stored, to_confirm) = watch::channel(0);
    let reading = Producer { app, peer, handle, stored }.read(reader);
    let mut reading = std::pin::pin!(reading);
    let mut confirming = std::pin::pin!(confirm(writer, to_confirm));
    tokio::select! {
        close_reason = &mut reading => {
            let _ = timeout(FLUSH_TIMEOUT, confirming).await;
            close_reason
        }
        // A write has failed, but what has arrived can still be read.
        () = &mut confirming => reading.await,
    }
}

async fn confirm(writer: &mut Writer, mut stored: watch::Receiver<usize>) {
    let mut keep_alive = KeepAlive::new();
    let mut confirmed = 0;
    while keep_alive.during(writer, stored.changed()).await.is_ok() {
        let unconfirmed = *stored.borrow_and_update() - confirmed;
        if writer.send(iter::repeat_n(wire::CONFIRMED.to_owned(), unconfirmed)).await.is_err() {
            return;
        }
        confirmed += unconfirmed;
    }
}

struct Producer<'a> {
    app: &'a App,
    peer: &'a Peer,
    handle: Handle,
    /// How many of the producer's messages are committed.
    stored: watch::Sender<usize>,
}

impl Producer<'_> {
    async fn read(self, reader: &mut Reader) -> Result<Infallible, CloseReason> {
        while let Some(frames) =
            self.app.net.closing.run_until_cancelled(reader.next_frames()).await
        {
            self.publish_frames(frames?).await?;
        }
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        while Instant::now() < deadline
            && let Ok(frames) = timeout(DRAIN_IDLE_TIMEOUT, reader.next_frames()).await
        {
            self.publish_frames(frames?).await?;
        }
        Err(CloseReason::Stopping)
    }

    /// Stores the messages before the first bad frame. Later messages are dropped, because
    /// confirmations are matched to messages by position.
    async fn publish_frames(&self, frames: Vec<Bytes>) -> Result<(), Problem> {
        let mut messages = Vec::new();
        let read =
            frames.iter().try_for_each(|it| wire::decode_message(it).map(|it| messages.push(it)));
        let topic = &self.peer.topic;
        let retry = retry_policy(self.app);
        let results = self.handle.publish_each(topic, &messages, OnRefusal::Stop, retry).await;
        let count = results.iter().filter(|result| result.is_ok()).count();
        if count > 0 {
            self.stored.send_modify(|stored| *stored += count);
        }
        results.into_iter().try_for_each(|result| result.map(drop))?;
        Ok(read?)
    }
}
