//! A producer's WebSocket.
//!
//! Many producers never read, so what is owed to one is a number, and writing never holds up reading.

use std::{
    convert::Infallible,
    iter,
    time::{Duration, Instant},
};

use axum::{extract::State, response::Response};
use bytes::Bytes;
use rowmq_api::Problem;
use rowmq_net::{
    Refusal,
    socket::{End, Reader, Upgrade, Writer},
};
use rowmq_service::{Handle, OnRefusal, Right};
use tokio::{sync::watch, time::timeout};

use super::{Pings, handshake::Guest, retry_policy, wire};
use crate::app::{App, Shared};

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
    let sockets = app.net.sockets.clone();
    Ok(sockets.accept(upgrade, async move |mut reader, mut writer| {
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
    let handle = guest.identify(app, Right::Publish(&guest.topic), reader, writer).await?;
    writer.send([wire::RIGHT_SECRET.into()]).await?;
    reader.trust();
    let handle = handle.with_client_name(Some(guest.name.clone()));
    let (stored, to_confirm) = watch::channel(0);
    let reading = Producer { app, guest, handle, stored }.read(reader);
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
    handle: Handle,
    /// How many of its messages are committed.
    stored: watch::Sender<usize>,
}

impl Producer<'_> {
    async fn read(self, reader: &mut Reader) -> Result<Infallible, End> {
        while let Some(wave) = self.app.net.closing.run_until_cancelled(reader.wave()).await {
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
        let (topic, retry) = (&self.guest.topic, retry_policy(self.app));
        let results = self.handle.publish_each(topic, &messages, OnRefusal::Stop, retry).await;
        let count = results.iter().filter(|result| result.is_ok()).count();
        if count > 0 {
            self.stored.send_modify(|stored| *stored += count);
        }
        results.into_iter().try_for_each(|result| result.map(drop))?;
        Ok(read?)
    }
}
