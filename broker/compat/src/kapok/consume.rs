//! A consumer's WebSocket. Its group has the name of its topic.

use std::{convert::Infallible, time::Duration};

use axum::{Extension, extract::State, response::Response};
use rowmq_api::{Code, MessageId, Name, stream::Subscribe};
use rowmq_net::{
    Refusal,
    socket::{End, Presence, Reader, Upgrade, Writer},
};
use rowmq_service::{EndReason, FlowControl, Right, Subscriber};
use tokio::{
    sync::broadcast,
    time::{sleep, timeout},
};

use super::{Pings, handshake::Guest, retry_policy, wire};
use crate::app::{App, Shared};

/// A client handles one message at a time, so more would only wait in its socket.
const WINDOW: usize = 8;
/// A client cannot extend a lease, so the broker does, for as long as KapokMQ would have waited.
const LONGEST_HOLD: Duration = Duration::from_secs(300);
const JOIN_TIME: Duration = Duration::from_secs(3);
/// How often a missing group is looked for.
const GROUP_WAIT: Duration = Duration::from_secs(1);

/// Tells a broker's connections of acks that came on another one. It is a hint: who misses it
/// finds out at the next extension of the lease.
#[derive(Clone)]
pub(super) struct StrayAcks(broadcast::Sender<(Name, Name, MessageId)>);

impl StrayAcks {
    pub fn new() -> Self {
        Self(broadcast::Sender::new(256))
    }
}

pub(super) async fn open(
    State(app): Shared,
    Extension(strays): Extension<StrayAcks>,
    guest: Guest,
    upgrade: Upgrade,
) -> Result<Response, Refusal> {
    let sockets = app.net.sockets.clone();
    Ok(sockets.accept(upgrade, async move |mut reader, mut writer| {
        let Err(end) = converse(&app, &guest, &strays, &mut reader, &mut writer).await;
        guest.dismiss(end, reader, writer).await;
    })?)
}

async fn converse(
    app: &App,
    guest: &Guest,
    strays: &StrayAcks,
    reader: &mut Reader,
    writer: &mut Writer,
) -> Result<Infallible, End> {
    let handle = guest.identify(app, Right::Consume(&guest.topic), reader, writer).await?;
    let mut terms = Subscribe::default();
    (terms.consumer, terms.topics) = (Some(guest.name.clone()), vec![guest.topic.clone()]);
    let subscriber = handle.subscribe(guest.topic.clone(), terms, FlowControl::Window(WINDOW))?;
    // A broadcast then has every message from the welcome on. A refusal shows again below.
    let _ = timeout(JOIN_TIME, subscriber.announce()).await;
    writer.send([wire::RIGHT_SECRET.into()]).await?;

    let (consumer, presence) = (Consumer { app, guest, strays, subscriber }, reader.presence());
    let end = tokio::select! {
        // The reader goes first, so that a consumer which has gone is not given a message.
        biased;
        Err(end) = consumer.read_acks(reader) => end,
        Err(end) = consumer.push(writer, &presence) => end,
        () = consumer.follow_strays() => End::Stopping,
        () = consumer.subscriber.keep_leases(LONGEST_HOLD) => End::Stopping,
    };
    // Never `ConsumerLeft`: other connections may have the same name, which must stay registered.
    let reason =
        if end == End::Broken { EndReason::ConnectionLost } else { EndReason::BrokerClosed };
    let _ = consumer.subscriber.end(reason).await;
    Err(end)
}

struct Consumer<'a> {
    app: &'a App,
    guest: &'a Guest,
    strays: &'a StrayAcks,
    subscriber: Subscriber,
}

impl Consumer<'_> {
    async fn push(&self, writer: &mut Writer, presence: &Presence) -> Result<Infallible, End> {
        let (mut pings, mut has_warned) = (Pings::new(), false);
        loop {
            match pings.during(writer, presence.only_while_present(self.subscriber.next())).await {
                Ok(received) => {
                    let frames: Vec<_> = received.messages.iter().map(wire::pushed).collect();
                    let sending = self.app.net.unsent.add(frames.iter().map(String::len).sum());
                    drop(received);
                    let written = timeout(LONGEST_HOLD, writer.send(frames)).await;
                    drop(sending);
                    if written.map_err(|_| End::Broken)?.is_err() {
                        // The reader ends the conversation, after the acks that have arrived.
                        return std::future::pending().await;
                    }
                }
                // Closing would make the Go client open ever more connections.
                Err(problem) if matches!(problem.code, Code::NotFound | Code::Invalid) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        let client = self.guest.name.as_str();
                        tracing::warn!(client, %problem, "a KapokMQ consumer waits for its group");
                    }
                    pings.during(writer, sleep(GROUP_WAIT)).await;
                }
                Err(problem) => return Err(problem.into()),
            }
        }
    }

    async fn read_acks(&self, reader: &mut Reader) -> Result<Infallible, End> {
        let Guest { topic, name, .. } = self.guest;
        loop {
            let wave = tokio::select! {
                biased;
                wave = reader.wave() => wave?,
                () = self.app.net.closing.cancelled() => return Err(End::Stopping),
            };
            let ids: Vec<_> = wave.iter().filter_map(|frame| wire::id_of(frame)).collect();
            let retry = retry_policy(self.app);
            match reader.watch_during(retry.run(|| self.subscriber.ack_ids(&ids))).await {
                Ok(strays) => strays.into_iter().for_each(|id| {
                    let _ = self.strays.0.send((topic.clone(), name.clone(), id));
                }),
                Err(problem) if problem.code == Code::NotFound => {}
                Err(problem) => return Err(problem.into()),
            }
            if self.app.net.closing.is_cancelled() {
                return Err(End::Stopping);
            }
        }
    }

    async fn follow_strays(&self) {
        let mut strays = self.strays.0.subscribe();
        loop {
            if let Ok((topic, name, id)) = strays.recv().await
                && (&topic, &name) == (&self.guest.topic, &self.guest.name)
            {
                self.subscriber.forget_message(id);
            }
        }
    }
}
