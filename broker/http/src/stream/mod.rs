//! The WebSocket at `/v1/stream`.
//!
//! One task reads frames in waves and answers them. Each subscription has a task that pushes.

mod outlet;
mod requests;
mod subscriptions;

use std::time::Duration;

use axum::{extract::State, response::Response};
use rowmq_net::{
    Context, Refusal,
    socket::{End, Reader, Upgrade},
};
use rowmq_service::EndReason;
use tokio::time::timeout;

use self::{outlet::Outlet, requests::Conversation, subscriptions::Subscriptions};
use crate::{
    app::Shared,
    request::{extract::Query, sender::Sender},
};

/// A quiet client is pinged this often, and given up after three pings without an answer.
const PING_TIME: Duration = Duration::from_secs(15);
const SILENCE: Duration = Duration::from_secs(55);

pub(crate) async fn open(
    State(app): Shared,
    _: Query,
    sender: Sender,
    upgrade: Upgrade,
) -> Result<Response, Refusal> {
    let net = app.net.clone();
    Ok(app.net.sockets.accept(upgrade, async move |mut reader: Reader, writer| {
        let outlet = Outlet::new(writer, &net);
        let subscriptions = Subscriptions::new(outlet.clone(), reader.presence());
        let mut conversation = Conversation { handle: sender.handle, subscriptions };
        reader.trust();
        let Err(end) = converse(&net, &mut conversation, &mut reader, &outlet).await;
        let reason = match end {
            End::Closed => EndReason::ConsumerLeft,
            End::Broken => EndReason::ConnectionLost,
            _ => EndReason::BrokerClosed,
        };
        // First, so that a client that sees its connection closed knows that its messages are back.
        conversation.subscriptions.end_all(reason).await;
        outlet.close(&end).await;
        reader.linger().await;
    })?)
}

async fn converse(
    net: &Context,
    conversation: &mut Conversation,
    reader: &mut Reader,
    outlet: &Outlet,
) -> Result<std::convert::Infallible, End> {
    loop {
        let wave = tokio::select! {
            biased;
            () = net.closing.cancelled() => return Err(End::Stopping),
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
