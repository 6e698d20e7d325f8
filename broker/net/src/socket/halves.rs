//! Reading and writing one WebSocket. Neither half waits for the other.

use std::{
    collections::VecDeque,
    future::pending,
    io::ErrorKind,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::{
    FutureExt, SinkExt, StreamExt,
    stream::{SplitSink, SplitStream},
};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rowmq_api::{Problem, limits};
use tokio::{sync::Semaphore, time::timeout};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        protocol::{CloseFrame, Role, WebSocketConfig, frame::coding::CloseCode},
    },
};
use tokio_util::sync::CancellationToken;

use super::meter::{Meter, Metered};

/// The library's default of 128 KiB is too much for thousands of idle connections.
const BUFFER_BYTES: usize = 8 << 10;
/// A wave takes no further frame at this many, or at this many bytes.
const WAVE_FRAMES: usize = 1000;
const WAVE_BYTES: usize = 1 << 20;
/// How long a peer gets to take the closing frame, and then to answer it.
const CLOSE_TIME: Duration = Duration::from_secs(1);
/// A closing frame has no room for more.
const REASON_BYTES: usize = 123;

type Socket = WebSocketStream<Metered<TokioIo<Upgraded>>>;

/// Why a conversation is over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    /// The peer sent a closing frame.
    Closed,
    /// The connection broke or fell silent.
    Broken,
    Stopping,
    TooLarge,
    Overloaded,
    Refused(String),
}

impl From<Problem> for End {
    fn from(problem: Problem) -> Self {
        Self::Refused(problem.detail)
    }
}

pub(super) async fn split(connection: Upgraded, room: Arc<Semaphore>) -> (Reader, Writer) {
    let most = Some(limits::REQUEST_BYTES);
    let config = WebSocketConfig::default()
        .read_buffer_size(BUFFER_BYTES)
        .write_buffer_size(BUFFER_BYTES)
        .max_frame_size(most)
        .max_message_size(most);
    let meter = Arc::<Mutex<Meter>>::default();
    let io = Metered { io: TokioIo::new(connection), meter: meter.clone() };
    let (sink, frames) = Socket::from_raw_socket(io, Role::Server, Some(config)).await.split();
    let (ahead, end, presence) = Default::default();
    (Reader { frames, meter, room, heard_at: Instant::now(), ahead, end, presence }, Writer(sink))
}

pub struct Reader {
    frames: SplitStream<Socket>,
    meter: Arc<Mutex<Meter>>,
    room: Arc<Semaphore>,
    heard_at: Instant,
    /// Frames that were read while earlier ones were being carried out.
    ahead: VecDeque<Bytes>,
    end: Option<End>,
    presence: Presence,
}

/// Knows that the peer has gone as soon as the reader does, which may be before its last frames
/// have been carried out.
#[derive(Clone, Default)]
pub struct Presence(CancellationToken);

impl Presence {
    /// Runs `work`. If the peer goes first, `work` is dropped and this never returns.
    pub async fn only_while_present<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            () = self.0.cancelled() => {}
            result = work => return result,
        }
        pending().await
    }
}

impl Reader {
    /// Lets a peer that has shown its token send large frames.
    pub fn trust(&mut self) {
        self.meter.lock().room = Some(self.room.clone());
    }

    /// How long ago the last frame of any kind was read.
    pub fn silence(&self) -> Duration {
        self.heard_at.elapsed()
    }

    /// The next text or binary frame. It is safe to cancel.
    pub async fn frame(&mut self) -> Result<Bytes, End> {
        match self.ahead.pop_front() {
            Some(frame) => Ok(frame),
            None => self.read().await,
        }
    }

    pub fn presence(&self) -> Presence {
        self.presence.clone()
    }

    /// Runs `work`, and reads up to one wave ahead meanwhile, to notice if the peer goes.
    pub async fn watch_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let reading = async {
            let mut bytes: usize = self.ahead.iter().map(Bytes::len).sum();
            while self.ahead.len() < WAVE_FRAMES
                && bytes < WAVE_BYTES
                && let Ok(frame) = self.read().await
            {
                bytes += frame.len();
                self.ahead.push_back(frame);
            }
            pending().await
        };
        tokio::select! {
            biased;
            never = reading => never,
            result = work => result,
        }
    }

    async fn read(&mut self) -> Result<Bytes, End> {
        loop {
            if let Some(end) = &self.end {
                self.presence.0.cancel();
                return Err(end.clone());
            }
            let message = self.frames.next().await;
            self.heard_at = Instant::now();
            self.end = match message {
                Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                    self.meter.lock().end_frame();
                    return Ok(message.into_data());
                }
                Some(Ok(Message::Close(_))) => Some(End::Closed),
                Some(Ok(control)) => {
                    // It may lie amid the fragments of a large frame, whose count must go on.
                    self.meter.lock().discount(control.len());
                    None
                }
                Some(Err(Error::Capacity(_))) => Some(End::TooLarge),
                Some(Err(Error::Io(error))) if error.kind() == ErrorKind::OutOfMemory => {
                    Some(End::Overloaded)
                }
                Some(Err(_)) | None => Some(End::Broken),
            };
        }
    }

    /// The next frame and those that have arrived behind it, which can then share a commit.
    pub async fn wave(&mut self) -> Result<Vec<Bytes>, End> {
        let mut wave = vec![self.frame().await?];
        let mut bytes = wave[0].len();
        while wave.len() < WAVE_FRAMES
            && bytes < WAVE_BYTES
            && let Some(Ok(frame)) = self.frame().now_or_never()
        {
            bytes += frame.len();
            wave.push(frame);
        }
        Ok(wave)
    }

    /// Reads on for a moment. Closing with unread data would reset the connection, and the peer
    /// might never see why it ended.
    pub async fn linger(mut self) {
        let _ = timeout(CLOSE_TIME, async { while self.frame().await.is_ok() {} }).await;
    }
}

pub struct Writer(SplitSink<Socket, Message>);

impl Writer {
    /// Sends text frames, and waits for as long as the peer does not read.
    pub async fn send(&mut self, frames: impl IntoIterator<Item = String>) -> Result<(), End> {
        for frame in frames {
            self.0.feed(Message::text(frame)).await.map_err(|_| End::Broken)?;
        }
        self.0.flush().await.map_err(|_| End::Broken)
    }

    pub async fn ping(&mut self) -> Result<(), End> {
        self.0.send(Message::Ping(Bytes::new())).await.map_err(|_| End::Broken)
    }

    /// Tells the peer why the conversation is over, if it still listens.
    pub async fn close(&mut self, end: &End) {
        let (code, reason) = match end {
            End::Broken => return,
            End::Closed => return drop(timeout(CLOSE_TIME, self.0.flush()).await),
            End::Stopping => (CloseCode::Away, "the broker is stopping"),
            End::TooLarge => (CloseCode::Size, "the frame is too large; split it"),
            End::Overloaded => (CloseCode::Again, "the broker has no room for so large a frame"),
            End::Refused(reason) => (CloseCode::Policy, reason.as_str()),
        };
        let reason = reason[..reason.floor_char_boundary(REASON_BYTES)].into();
        let closing = self.0.send(Message::Close(Some(CloseFrame { code, reason })));
        let _ = timeout(CLOSE_TIME, closing).await;
    }
}
