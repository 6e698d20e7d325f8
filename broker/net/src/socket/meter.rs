//! Counts a frame's bytes as they arrive, as the WebSocket library shows only whole frames.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::{OwnedSemaphorePermit, Semaphore},
};

/// A frame this small takes none of the shared room, so large ones cannot keep it out.
const FREE_BYTES: usize = 32 << 10;

#[derive(Default)]
pub(super) struct Meter {
    /// The room that all connections share. A stranger has none of it.
    pub room: Option<Arc<Semaphore>>,
    bytes: usize,
    taken: Option<OwnedSemaphorePermit>,
}

impl Meter {
    pub fn end_frame(&mut self) {
        (self.bytes, self.taken) = (0, None);
    }

    /// Takes a control frame, with its header of six bytes, off the count.
    pub fn discount(&mut self, payload: usize) {
        self.bytes = self.bytes.saturating_sub(payload + 6);
    }

    fn count(&mut self, bytes: usize) -> io::Result<()> {
        self.bytes += bytes;
        if self.bytes <= FREE_BYTES {
            return Ok(());
        }
        let more = self.room.clone().and_then(|it| it.try_acquire_many_owned(bytes as u32).ok());
        match (more.ok_or(io::ErrorKind::OutOfMemory)?, &mut self.taken) {
            (more, Some(taken)) => taken.merge(more),
            (more, None) => self.taken = Some(more),
        }
        Ok(())
    }
}

pub(super) struct Metered<Io> {
    pub io: Io,
    pub meter: Arc<Mutex<Meter>>,
}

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
    fn only_a_large_frame_takes_room_and_only_until_it_is_whole() {
        let room = Arc::new(Semaphore::new(10));
        let mut meter = Meter { room: Some(room.clone()), ..Meter::default() };
        meter.count(FREE_BYTES).unwrap();
        meter.count(4).and_then(|()| meter.count(6)).unwrap();
        assert!(meter.count(1).is_err());
        meter.end_frame();
        assert_eq!(room.available_permits(), 10);
        assert!(Meter::default().count(FREE_BYTES + 1).is_err());
    }
}
