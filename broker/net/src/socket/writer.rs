//! The writing half of a WebSocket.

use bytes::Bytes;
use futures::{SinkExt, stream::SplitSink};
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::{
    Message,
    protocol::{CloseFrame, frame::coding::CloseCode},
};

use super::{
    close_reason::{CLOSE_TIMEOUT, CloseReason},
    meter::Socket,
};

/// The longest reason that fits into a close frame.
const MAX_REASON_BYTES: usize = 123;

/// Writes frames. It never waits for the [`Reader`](super::Reader).
pub struct Writer(pub(super) SplitSink<Socket, Message>);

impl Writer {
    /// Sends text frames, and waits for as long as the peer does not read.
    pub async fn send(
        &mut self,
        frames: impl IntoIterator<Item = String>,
    ) -> Result<(), CloseReason> {
        for frame in frames {
            self.0.feed(Message::text(frame)).await.map_err(|_| CloseReason::Broken)?;
        }
        self.0.flush().await.map_err(|_| CloseReason::Broken)
    }

    pub async fn ping(&mut self) -> Result<(), CloseReason> {
        self.0.send(Message::Ping(Bytes::new())).await.map_err(|_| CloseReason::Broken)
    }

    /// Sends the close frame with the reason, unless the connection is broken.
    pub async fn close(&mut self, close_reason: &CloseReason) {
        let (code, reason) = match close_reason {
            CloseReason::Broken => return,
            CloseReason::Closed => return drop(timeout(CLOSE_TIMEOUT, self.0.flush()).await),
            CloseReason::Stopping => (CloseCode::Away, "the broker is stopping"),
            CloseReason::TooLarge => (CloseCode::Size, "the frame is too large; split it"),
            CloseReason::Overloaded => {
                (CloseCode::Again, "the broker has no room for so large a frame")
            }
            CloseReason::Refused(reason) => (CloseCode::Policy, reason.as_str()),
        };
        let reason = reason[..reason.floor_char_boundary(MAX_REASON_BYTES)].into();
        let closing = self.0.send(Message::Close(Some(CloseFrame { code, reason })));
        let _ = timeout(CLOSE_TIMEOUT, closing).await;
    }
}
