//! Closes a connection whose client does not read its response in time.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

use crate::response_budget::Reservation;

/// What the server tells [`WriteTimeout`] about the response that is being written.
#[derive(Default)]
pub(crate) struct WriteState {
    /// The response's share of the response budget. It is dropped when the response is flushed.
    pub reservation: Option<Reservation>,
    /// Whether the connection is a WebSocket. The timeout then does not apply, because each
    /// WebSocket protocol has its own rule for slow clients.
    pub is_upgraded: bool,
}

pub(crate) struct WriteTimeout<Io> {
    io: Io,
    state: Arc<Mutex<WriteState>>,
    timeout: Duration,
    /// Runs from the first write that has to wait until everything is flushed. So a client cannot
    /// extend the time by reading a few bytes.
    deadline: Option<Pin<Box<Sleep>>>,
}

type Polled<T> = Poll<io::Result<T>>;

impl<Io: Unpin> WriteTimeout<Io> {
    pub fn new(io: Io, state: Arc<Mutex<WriteState>>, timeout: Duration) -> Self {
        Self { io, state, timeout, deadline: None }
    }

    fn poll_with_deadline<T>(
        &mut self,
        cx: &mut Context,
        write: impl FnOnce(Pin<&mut Io>, &mut Context) -> Polled<T>,
    ) -> Polled<T> {
        let written = write(Pin::new(&mut self.io), cx);
        if written.is_ready() || self.state.lock().is_upgraded {
            return written;
        }
        let deadline = self.deadline.get_or_insert_with(|| Box::pin(sleep(self.timeout)));
        deadline.as_mut().poll(cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<Io: AsyncRead + Unpin> AsyncRead for WriteTimeout<Io> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Polled<()> {
        Pin::new(&mut self.io).poll_read(cx, buffer)
    }
}

impl<Io: AsyncWrite + Unpin> AsyncWrite for WriteTimeout<Io> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Polled<usize> {
        self.poll_with_deadline(cx, |io, cx| io.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Polled<usize> {
        self.poll_with_deadline(cx, |io, cx| io.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        let flushed = self.poll_with_deadline(cx, AsyncWrite::poll_flush);
        if flushed.is_ready() {
            self.deadline = None;
            self.state.lock().reservation = None;
        }
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        self.poll_with_deadline(cx, AsyncWrite::poll_shutdown)
    }
}
