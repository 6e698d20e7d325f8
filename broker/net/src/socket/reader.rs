//! The reading half of a WebSocket.

use std::{
    collections::VecDeque,
    future::pending,
    io::ErrorKind,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream::SplitStream};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::timeout};
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_util::sync::CancellationToken;

use super::{
    close_reason::{CLOSE_TIMEOUT, CloseReason},
    meter::{Meter, Socket},
};

/// Reading ahead stops at this many frames, or at this many bytes.
const READ_AHEAD_FRAMES: usize = 1000;
const READ_AHEAD_BYTES: usize = 1 << 20;

/// Reads frames. It never waits for the [`Writer`](super::Writer).
pub struct Reader {
    frames: SplitStream<Socket>,
    meter: Arc<Mutex<Meter>>,
    budget: Arc<Semaphore>,
    last_frame_at: Instant,
    /// Frames that were read while earlier frames were being handled.
    read_ahead: VecDeque<Bytes>,
    close_reason: Option<CloseReason>,
    disconnect_signal: DisconnectSignal,
}

/// Signals that the peer has disconnected as soon as the reader sees it. That may be before the
/// peer's last frames have been handled.
#[derive(Clone, Default)]
pub struct DisconnectSignal(CancellationToken);

impl DisconnectSignal {
    /// Runs `work`. If the peer disconnects first, drops `work` and never returns.
    pub async fn while_connected<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            () = self.0.cancelled() => {}
            result = work => return result,
        }
        pending().await
    }
}

impl Reader {
    pub(super) fn new(
        frames: SplitStream<Socket>,
        meter: Arc<Mutex<Meter>>,
        budget: Arc<Semaphore>,
    ) -> Self {
        Self {
            frames,
            meter,
            budget,
            last_frame_at: Instant::now(),
            read_ahead: VecDeque::new(),
            close_reason: None,
            disconnect_signal: DisconnectSignal::default(),
        }
    }

    /// Lets the peer send large frames. Call this only after the peer has sent a valid token.
    pub fn allow_large_frames(&mut self) {
        self.meter.lock().budget = Some(self.budget.clone());
    }

    /// How long ago the last frame of any kind was read.
    pub fn idle_time(&self) -> Duration {
        self.last_frame_at.elapsed()
    }

    /// Returns the next text or binary frame. This method is cancel safe.
    pub async fn next_frame(&mut self) -> Result<Bytes, CloseReason> {
        match self.read_ahead.pop_front() {
            Some(frame) => Ok(frame),
            None => self.read().await,
        }
    }

    pub fn disconnect_signal(&self) -> DisconnectSignal {
        self.disconnect_signal.clone()
    }

    /// Runs `work`, and meanwhile reads ahead up to the limits, to detect a disconnect.
    pub async fn read_ahead_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let reading = async {
            let mut bytes: usize = self.read_ahead.iter().map(Bytes::len).sum();
            while self.read_ahead.len() < READ_AHEAD_FRAMES
                && bytes < READ_AHEAD_BYTES
                && let Ok(frame) = self.read().await
            {
                bytes += frame.len();
                self.read_ahead.push_back(frame);
            }
            pending().await
        };
        tokio::select! {
            biased;
            never = reading => never,
            result = work => result,
        }
    }

    async fn read(&mut self) -> Result<Bytes, CloseReason> {
        loop {
            if let Some(close_reason) = &self.close_reason {
                self.disconnect_signal.0.cancel();
                return Err(close_reason.clone());
            }
            let message = self.frames.next().await;
            self.last_frame_at = Instant::now();
            self.close_reason = match message {
                Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                    self.meter.lock().end_frame();
                    return Ok(message.into_data());
                }
                Some(Ok(Message::Close(_))) => Some(CloseReason::Closed),
                Some(Ok(control)) => {
                    // A control frame may arrive between the fragments of a large frame, so the
                    // count is not reset.
                    self.meter.lock().discount(control.len());
                    None
                }
                Some(Err(Error::Capacity(_))) => Some(CloseReason::TooLarge),
                Some(Err(Error::Io(error))) if error.kind() == ErrorKind::OutOfMemory => {
                    Some(CloseReason::Overloaded)
                }
                Some(Err(_)) | None => Some(CloseReason::Broken),
            };
        }
    }

    /// Waits for the next frame, and returns it with the frames that have already arrived behind
    /// it. Their requests can then share a commit.
    pub async fn next_frames(&mut self) -> Result<Vec<Bytes>, CloseReason> {
        let mut frames = vec![self.next_frame().await?];
        let mut bytes = frames[0].len();
        while frames.len() < READ_AHEAD_FRAMES
            && bytes < READ_AHEAD_BYTES
            && let Some(Ok(frame)) = self.next_frame().now_or_never()
        {
            bytes += frame.len();
            frames.push(frame);
        }
        Ok(frames)
    }

    /// Reads and discards frames for a moment. Closing with unread data would reset the connection,
    /// and the peer might never see the close frame.
    pub async fn linger(mut self) {
        let _ = timeout(CLOSE_TIMEOUT, async { while self.next_frame().await.is_ok() {} }).await;
    }
}
