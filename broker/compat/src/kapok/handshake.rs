//! Opens a WebSocket and asks the client for its secret.
//!
//! The Go client exits its process on any failure between the upgrade and the reply to its secret.
//! So every other check runs before the upgrade, and only a wrong secret is refused after it.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, request::Parts},
};
use percent_encoding::percent_decode_str;
use rowmq_api::{Invalid, Name};
use rowmq_net::{
    ProblemResponse,
    socket::{CloseReason, Reader, Writer},
};
use rowmq_service::{Handle, Right};
use tokio::time::timeout;

use super::wire;
use crate::app::App;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// If checking the secret takes longer, the client is let in, and its first message is authorised
/// instead.
const AUTHORIZE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ATTEMPTS: usize = 3;

/// The client that opens a WebSocket, and its topic.
pub(super) struct Peer {
    pub topic: Name,
    pub name: Name,
    headers: HeaderMap,
}

impl FromRequestParts<Arc<App>> for Peer {
    type Rejection = ProblemResponse;

    async fn from_request_parts(
        parts: &mut Parts,
        app: &Arc<App>,
    ) -> Result<Self, ProblemResponse> {
        app.net.check_origin(&parts.headers)?;
        let mut segments = parts.uri.path().rsplit('/').map(percent_decode_str);
        let mut segment = || Vec::from_iter(segments.next().into_iter().flatten());
        let name = wire::client_name(&segment())?;
        let topic = segment();
        let topic = String::from_utf8_lossy(&topic).parse();
        let topic = topic.map_err(|fault: Invalid| fault.within("topic"))?;
        Ok(Self { topic, name, headers: parts.headers.clone() })
    }
}

impl Peer {
    /// Asks for a secret until the client sends one that has `right`. The caller must then send
    /// [`wire::RIGHT_SECRET`].
    pub async fn authenticate(
        &self,
        app: &App,
        right: Right<'_>,
        reader: &mut Reader,
        writer: &mut Writer,
    ) -> Result<Handle, CloseReason> {
        let asking = async {
            for _ in 0..MAX_ATTEMPTS {
                writer.send([wire::PROMPT.into()]).await?;
                let handle = app.handle(&self.headers, &reader.next_frame().await?)?;
                match timeout(AUTHORIZE_TIMEOUT, handle.authorize(right)).await {
                    Ok(Err(problem)) if !problem.is_transient() => {
                        tracing::warn!(client = %self.name, %problem, "refused a KapokMQ client");
                        writer.send([wire::WRONG_SECRET.into()]).await?;
                    }
                    _ => return Ok(handle),
                }
            }
            Err(CloseReason::Refused(wire::WRONG_SECRET.into()))
        };
        timeout(HANDSHAKE_TIMEOUT, asking).await.unwrap_or(Err(CloseReason::Broken))
    }

    /// Closes the WebSocket. The reason is logged, because the Go client does not show it.
    pub async fn close(&self, close_reason: CloseReason, reader: Reader, mut writer: Writer) {
        if !matches!(
            close_reason,
            CloseReason::Closed | CloseReason::Broken | CloseReason::Stopping
        ) {
            let client = self.name.as_str();
            let topic = self.topic.as_str();
            tracing::warn!(client, topic, reason = ?close_reason, "closed a KapokMQ connection");
        }
        writer.close(&close_reason).await;
        reader.linger().await;
    }
}
