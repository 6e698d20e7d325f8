//! The WebSocket at `/v1/stream`.
//!
//! One task reads frames in waves and answers them. Each subscription has a task that pushes.

mod outlet;
mod requests;
mod subscriptions;

use std::{sync::Arc, time::Duration};

use axum::{Extension, extract::State, http::HeaderMap, response::Response};
use tokio::time::timeout;

use self::{outlet::Outlet, requests::Conversation, subscriptions::Subscriptions};
use super::{
    App, Shared,
    answer::Refusal,
    extract::Query,
    guard,
    sender::Sender,
    socket::{End, Reader, Upgrade},
};
use crate::service::{Caller, Client, Parting};

/// A quiet client is pinged this often, and given up after three pings without an answer.
const PING_TIME: Duration = Duration::from_secs(15);
const SILENCE: Duration = Duration::from_secs(55);

pub(super) async fn open(
    State(app): Shared,
    Extension(caller): Extension<Caller>,
    _: Query,
    headers: HeaderMap,
    sender: Sender,
    upgrade: Upgrade,
) -> Result<Response, Refusal> {
    let token = guard::token(&headers).unwrap_or_default().into_owned();
    Ok(upgrade.accept(&app, async move |app: Arc<App>, mut reader, writer| {
        let outlet = Outlet::new(writer, &app);
        let subscriptions = Subscriptions::new(
            app.broker.clone(),
            caller.clone(),
            outlet.clone(),
            reader.presence(),
        );
        let client = Client { caller: &caller, token: &token, origin: &sender.origin };
        let mut conversation = Conversation { broker: &app.broker, client, subscriptions };
        reader.trust();
        let Err(end) = converse(&app, &mut conversation, &mut reader, &outlet).await;
        let parting = match end {
            End::Closed => Parting::Left,
            End::Broken => Parting::Lost,
            _ => Parting::Dismissed,
        };
        // First, so that a client that sees its connection closed knows that its messages are back.
        conversation.subscriptions.end_all(parting).await;
        outlet.close(&end).await;
        reader.linger().await;
    })?)
}

async fn converse(
    app: &App,
    conversation: &mut Conversation<'_>,
    reader: &mut Reader,
    outlet: &Outlet,
) -> Result<std::convert::Infallible, End> {
    loop {
        let wave = tokio::select! {
            biased;
            () = app.sockets.closing.cancelled() => return Err(End::Stopping),
            () = outlet.stalled() => return Err(End::Broken),
            wave = timeout(PING_TIME, reader.wave()) => wave,
        };
        // A failed write ends nothing here, as acks that arrived before it are still to be read.
        match wave {
            Ok(wave) => {
                let (wave, takes_messages) = (wave?, !conversation.subscriptions.is_empty());
                let answering = async {
                    outlet.send(&conversation.answer(wave).await?).await;
                    Ok::<(), End>(())
                };
                if takes_messages {
                    reader.watch_during(answering).await?
                } else {
                    answering.await?
                }
                conversation.subscriptions.start_pushing();
            }
            Err(_) if reader.silence() > SILENCE => return Err(End::Broken),
            Err(_) => outlet.ping().await,
        }
    }
}
