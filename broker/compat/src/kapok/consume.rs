//! A consumer's WebSocket. The consumer's group has the same name as its topic.

use std::{convert::Infallible, time::Duration};

use axum::{Extension, extract::State, response::Response};
use rowmq_api::{Code, MessageId, Name, stream::Subscribe};
use rowmq_net::{
    ProblemResponse,
    socket::{CloseReason, DisconnectSignal, Reader, Upgrade, Writer},
};
use rowmq_service::{EndReason, FlowControl, Right, Subscriber};
use tokio::{
    sync::broadcast,
    time::{sleep, timeout},
};

use super::{KeepAlive, handshake::Peer, retry_policy, wire};
use crate::app::{App, Shared};

/// The most unacknowledged messages of one client. A client handles one message at a time, so more
/// would only wait in its socket.
const WINDOW: usize = 8;
/// A client cannot extend a lease, so the broker extends it, for as long as KapokMQ would have
/// waited for the ack.
const ACK_TIMEOUT: Duration = Duration::from_secs(300);
const REGISTER_TIMEOUT: Duration = Duration::from_secs(3);
/// How often a consumer checks whether its missing group has been created.
const GROUP_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Tells this broker's connections about acks that arrived on another connection. This is only a
/// hint: a connection that misses it finds out when it next extends the lease.
#[derive(Clone)]
pub(super) struct ForeignAcks(broadcast::Sender<ForeignAck>);

#[derive(Clone)]
struct ForeignAck {
    topic: Name,
    consumer: Name,
    id: MessageId,
}

impl ForeignAcks {
    pub fn new() -> Self {
        Self(broadcast::Sender::new(256))
    }
}

pub(super) async fn open(
    State(app): Shared,
    Extension(foreign_acks): Extension<ForeignAcks>,
    peer: Peer,
    upgrade: Upgrade,
) -> Result<Response, ProblemResponse> {
    let sockets = app.net.sockets.clone();
    Ok(sockets.accept(upgrade, async move |mut reader, mut writer| {
        let Err(close_reason) = serve(&app, &peer, &foreign_acks, &mut reader, &mut writer).await;
        peer.close(close_reason, reader, writer).await;
    })?)
}

async fn serve(
    app: &App,
    peer: &Peer,
    foreign_acks: &ForeignAcks,
    reader: &mut Reader,
    writer: &mut Writer,
) -> Result<Infallible, CloseReason> {
    let handle = peer.authenticate(app, Right::Consume(&peer.topic), reader, writer).await?;
    let mut request = Subscribe::default();
    request.consumer = Some(peer.name.clone());
    request.topics = vec![peer.topic.clone()];
    let subscriber = handle.subscribe(peer.topic.clone(), request, FlowControl::Window(WINDOW))?;
    // Register before confirming the secret, so that a broadcast consumer gets every message from
    // the confirmation on. An error is ignored here, because `push` gets it again.
    let _ = timeout(REGISTER_TIMEOUT, subscriber.announce()).await;
    writer.send([wire::RIGHT_SECRET.into()]).await?;

    let consumer = Consumer { app, peer, foreign_acks, subscriber };
    let disconnect_signal = reader.disconnect_signal();
    let close_reason = tokio::select! {
        // Poll the reader first, so that a consumer that has disconnected is not given a message.
        biased;
        Err(close_reason) = consumer.read_acks(reader) => close_reason,
        Err(close_reason) = consumer.push(writer, &disconnect_signal) => close_reason,
        () = consumer.forget_foreign_acks() => CloseReason::Stopping,
        () = consumer.subscriber.keep_leases(ACK_TIMEOUT) => CloseReason::Stopping,
    };
    // Never `ConsumerLeft`: other connections may have the same name, which must stay registered.
    let reason = if close_reason == CloseReason::Broken {
        EndReason::ConnectionLost
    } else {
        EndReason::BrokerClosed
    };
    let _ = consumer.subscriber.end(reason).await;
    Err(close_reason)
}

struct Consumer<'a> {
    app: &'a App,
    peer: &'a Peer,
    foreign_acks: &'a ForeignAcks,
    subscriber: Subscriber,
}

impl Consumer<'_> {
    async fn push(
        &self,
        writer: &mut Writer,
        disconnect_signal: &DisconnectSignal,
    ) -> Result<Infallible, CloseReason> {
        let mut keep_alive = KeepAlive::new();
        let mut has_warned = false;
        loop {
            match keep_alive
                .during(writer, disconnect_signal.while_connected(self.subscriber.next()))
                .await
            {
                Ok(received) => {
                    let frames: Vec<_> =
                        received.messages.iter().map(wire::encode_delivery).collect();
                    let reservation =
                        self.app.net.response_budget.reserve(frames.iter().map(String::len).sum());
                    drop(received);
                    let written = timeout(ACK_TIMEOUT, writer.send(frames)).await;
                    drop(reservation);
                    if written.map_err(|_| CloseReason::Broken)?.is_err() {
                        // The reader closes the connection, after it has handled the acks that have
                        // arrived.
                        return std::future::pending().await;
                    }
                }
                // Keep the connection open. Closing it would make the Go client open more and more
                // connections.
                Err(problem) if matches!(problem.code, Code::NotFound | Code::Invalid) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        let client = self.peer.name.as_str();
                        tracing::warn!(client, %problem, "a KapokMQ consumer waits for its group");
                    }
                    keep_alive.during(writer, sleep(GROUP_POLL_INTERVAL)).await;
                }
                Err(problem) => return Err(problem.into()),
            }
        }
    }

    async fn read_acks(&self, reader: &mut Reader) -> Result<Infallible, CloseReason> {
        let Peer { topic, name, .. } = self.peer;
        loop {
            let frames = tokio::select! {
                biased;
                frames = reader.next_frames() => frames?,
                () = self.app.net.closing.cancelled() => return Err(CloseReason::Stopping),
            };
            let ids: Vec<_> = frames.iter().filter_map(|frame| wire::parse_code(frame)).collect();
            let retry = retry_policy(self.app);
            match reader.read_ahead_during(retry.run(|| self.subscriber.ack_ids(&ids))).await {
                Ok(foreign_ids) => foreign_ids.into_iter().for_each(|id| {
                    let _ = self.foreign_acks.0.send(ForeignAck {
                        topic: topic.clone(),
                        consumer: name.clone(),
                        id,
                    });
                }),
                Err(problem) if problem.code == Code::NotFound => {}
                Err(problem) => return Err(problem.into()),
            }
            if self.app.net.closing.is_cancelled() {
                return Err(CloseReason::Stopping);
            }
        }
    }

    async fn forget_foreign_acks(&self) {
        let mut foreign_acks = self.foreign_acks.0.subscribe();
        loop {
            if let Ok(ForeignAck { topic, consumer, id }) = foreign_acks.recv().await
                && topic == self.peer.topic
                && consumer == self.peer.name
            {
                self.subscriber.forget_message(id);
            }
        }
    }
}
