//! A producer's WebSocket.
//!
//! Many producers never read, so what is owed to one is a number, and writing never holds up reading.

use std::{
    convert::Infallible,
    iter,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{extract::State, response::Response};
use bytes::Bytes;
use rowmq_api::{Message, Problem, Publish};
use tokio::{sync::watch, time::timeout};

use super::{Pings, handshake::Guest, persist, wire};
use crate::{
    http::{
        App, Shared,
        answer::Refusal,
        socket::{End, Reader, Upgrade, Writer},
    },
    service::{Caller, RequestId, Right},
};

/// A stopping broker reads on until a producer pauses for this long, as what it leaves unread is
/// lost to one that does not wait for confirmations.
const PAUSE: Duration = Duration::from_millis(100);
const LAST_READS: Duration = Duration::from_secs(5);
/// How long a producer gets to take its last confirmations.
const LAST_WRITES: Duration = Duration::from_secs(1);

pub(super) async fn open(
    State(app): Shared,
    guest: Guest,
    upgrade: Upgrade,
) -> Result<Response, Refusal> {
    Ok(upgrade.accept(&app, async move |app: Arc<App>, mut reader, mut writer| {
        let Err(end) = converse(&app, &guest, &mut reader, &mut writer).await;
        guest.dismiss(end, reader, writer).await;
    })?)
}

async fn converse(
    app: &App,
    guest: &Guest,
    reader: &mut Reader,
    writer: &mut Writer,
) -> Result<Infallible, End> {
    let caller = guest.identify(app, Right::Publish(&guest.topic), reader, writer).await?;
    writer.send([wire::RIGHT_SECRET.into()]).await?;
    reader.trust();
    let (stored, to_confirm) = watch::channel(0);
    let reading = Producer { app, guest, caller, stored }.read(reader);
    let mut reading = std::pin::pin!(reading);
    let mut confirming = std::pin::pin!(confirm(writer, to_confirm));
    tokio::select! {
        end = &mut reading => {
            let _ = timeout(LAST_WRITES, confirming).await;
            end
        }
        // A write has failed, but what has arrived can still be read.
        () = &mut confirming => reading.await,
    }
}

async fn confirm(writer: &mut Writer, mut stored: watch::Receiver<usize>) {
    let (mut pings, mut confirmed) = (Pings::new(), 0);
    while pings.during(writer, stored.changed()).await.is_ok() {
        let owed = *stored.borrow_and_update() - confirmed;
        if writer.send(iter::repeat_n(wire::CONFIRMED.to_owned(), owed)).await.is_err() {
            return;
        }
        confirmed += owed;
    }
}

struct Producer<'a> {
    app: &'a App,
    guest: &'a Guest,
    caller: Caller,
    /// How many of its messages are committed.
    stored: watch::Sender<usize>,
}

impl Producer<'_> {
    async fn read(self, reader: &mut Reader) -> Result<Infallible, End> {
        while let Some(wave) = self.app.sockets.closing.run_until_cancelled(reader.wave()).await {
            self.store_wave(wave?).await?;
        }
        let last = Instant::now() + LAST_READS;
        while Instant::now() < last
            && let Ok(wave) = timeout(PAUSE, reader.wave()).await
        {
            self.store_wave(wave?).await?;
        }
        Err(End::Stopping)
    }

    /// Stores the messages before the first bad one. Confirmations go by position, so none can follow it.
    async fn store_wave(&self, wave: Vec<Bytes>) -> Result<(), Problem> {
        let mut messages = Vec::new();
        let read = wave.iter().try_for_each(|it| wire::produced(it).map(|it| messages.push(it)));
        match self.store(&messages).await {
            Err(problem) if !problem.is_transient() && messages.len() > 1 => {
                for message in messages.chunks(1) {
                    self.store(message).await?;
                }
            }
            stored => stored?,
        }
        Ok(read?)
    }

    async fn store(&self, messages: &[Message]) -> Result<(), Problem> {
        if messages.is_empty() {
            return Ok(());
        }
        let (broker, Guest { topic, name, .. }) = (&self.app.broker, self.guest);
        // With it, a commit that went unanswered can be tried again.
        let key: [u8; 16] = rand::random();
        persist(self.app, || async {
            broker.authorize(&self.caller, Right::Publish(topic)).await?;
            let origin = broker.origin(&self.caller, Some(name.clone()));
            let id = Some(RequestId { caller: b"", key: &key });
            Ok(broker.publish(topic, Publish::new(messages.to_vec()), &origin, id).await?)
        })
        .await?;
        self.stored.send_modify(|stored| *stored += messages.len());
        Ok(())
    }
}
