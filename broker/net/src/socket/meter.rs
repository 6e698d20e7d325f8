//! Counts a frame's bytes as they arrive, because the WebSocket library shows only whole frames.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::{OwnedSemaphorePermit, Semaphore},
};
use tokio_tungstenite::WebSocketStream;

/// A frame up to this size uses none of the shared budget, so large frames cannot block it.
const UNCOUNTED_BYTES: usize = 32 << 10;

#[derive(Default)]
pub(super) struct Meter {
    /// The budget that all connections share. It is `None` until the peer has sent a valid token.
    pub budget: Option<Arc<Semaphore>>,
    bytes: usize,
    permit: Option<OwnedSemaphorePermit>,
}

impl Meter {
    pub fn end_frame(&mut self) {
        self.bytes = 0;
        self.permit = None;
    }

    /// Subtracts a control frame, with its header of six bytes, from the count.
    pub fn discount(&mut self, payload: usize) {
        self.bytes = self.bytes.saturating_sub(payload + 6);
    }

    fn count(&mut self, bytes: usize) -> io::Result<()> {
        self.bytes += bytes;
        if self.bytes <= UNCOUNTED_BYTES {
            return Ok(());
        }
        let more = self.budget.clone().and_then(|it| it.try_acquire_many_owned(bytes as u32).ok());
        match (more.ok_or(io::ErrorKind::OutOfMemory)?, &mut self.permit) {
            (more, Some(permit)) => permit.merge(more),
            (more, None) => self.permit = Some(more),
        }
        Ok(())
    }
}

pub(super) struct Metered<Io> {
    pub io: Io,
    pub meter: Arc<Mutex<Meter>>,
}

pub(super) type Socket = WebSocketStream<Metered<TokioIo<Upgraded>>>;

type Polled<T> = Poll<io::Result<T>>;

impl<Io: AsyncRead + Unpin> AsyncRead for Metered<Io> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Polled<()> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(cx, buffer))?;
        Poll::Ready(self.meter.lock().count(buffer.filled().len() - before))
    }
}

impl<Io: AsyncWrite + Unpin> AsyncWrite for Metered<Io> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Polled<usize> {
        Pin::new(&mut self.io).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_frame_uses_the_budget_and_only_until_it_is_complete() {
        let budget = Arc::new(Semaphore::new(10));
        let mut meter = Meter { budget: Some(budget.clone()), ..Meter::default() };
        meter.count(UNCOUNTED_BYTES).unwrap();
        meter.count(4).and_then(|()| meter.count(6)).unwrap();
        assert!(meter.count(1).is_err());
        meter.end_frame();
        assert_eq!(budget.available_permits(), 10);
        assert!(Meter::default().count(UNCOUNTED_BYTES + 1).is_err());
    }
}
