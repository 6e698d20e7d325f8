//! Opening a WebSocket and asking for the secret.
//!
//! Any failure between the upgrade and the verdict makes the Go client exit its process. So what
//! can be refused is refused before, and only a wrong secret is refused then.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, request::Parts},
};
use percent_encoding::percent_decode_str;
use rowmq_api::{Invalid, Name};
use rowmq_net::{
    Refusal,
    socket::{End, Reader, Writer},
};
use rowmq_service::{Handle, Right};
use tokio::time::timeout;

use super::wire;
use crate::app::App;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// A slower database leaves the check to the first message.
const CHECK_TIME: Duration = Duration::from_secs(3);
const GUESSES: usize = 3;

/// Who asks for a WebSocket, and for which topic.
pub(super) struct Guest {
    pub topic: Name,
    pub name: Name,
    headers: HeaderMap,
}

impl FromRequestParts<Arc<App>> for Guest {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        app.net.admit(&parts.headers)?;
        let mut segments = parts.uri.path().rsplit('/').map(percent_decode_str);
        let mut segment = || Vec::from_iter(segments.next().into_iter().flatten());
        let (name, topic) = (wire::name_of(&segment())?, segment());
        let topic = String::from_utf8_lossy(&topic).parse();
        let topic = topic.map_err(|fault: Invalid| fault.within("topic"))?;
        Ok(Self { topic, name, headers: parts.headers.clone() })
    }
}

impl Guest {
    /// Asks until a secret has `right`. The caller then says [`wire::RIGHT_SECRET`].
    pub async fn identify(
        &self,
        app: &App,
        right: Right<'_>,
        reader: &mut Reader,
        writer: &mut Writer,
    ) -> Result<Handle, End> {
        let asking = async {
            for _ in 0..GUESSES {
                writer.send([wire::PROMPT.into()]).await?;
                let handle = app.handle(&self.headers, &reader.frame().await?)?;
                match timeout(CHECK_TIME, handle.authorize(right)).await {
                    Ok(Err(problem)) if !problem.is_transient() => {
                        tracing::warn!(client = %self.name, %problem, "refused a KapokMQ client");
                        writer.send([wire::WRONG_SECRET.into()]).await?;
                    }
                    _ => return Ok(handle),
                }
            }
            Err(End::Refused(wire::WRONG_SECRET.into()))
        };
        timeout(HANDSHAKE_TIME, asking).await.unwrap_or(Err(End::Broken))
    }

    /// Ends the conversation. The Go client shows no reason, so the log has it.
    pub async fn dismiss(&self, end: End, reader: Reader, mut writer: Writer) {
        if !matches!(end, End::Closed | End::Broken | End::Stopping) {
            let (client, topic) = (self.name.as_str(), self.topic.as_str());
            tracing::warn!(client, topic, reason = ?end, "closed a KapokMQ connection");
        }
        writer.close(&end).await;
        reader.linger().await;
    }
}
