//! Watches a connection's answers on their way out, and gives up on a client that does not read them.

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

use crate::unsent::Sending;

/// What a connection is writing.
#[derive(Default)]
pub(crate) struct Load {
    /// Dropped once the answer is out.
    pub answer: Option<Sending>,
    /// Each protocol on a WebSocket has its own idea of a slow client.
    pub is_upgraded: bool,
}

pub(crate) struct Outflow<Io> {
    io: Io,
    load: Arc<Mutex<Load>>,
    patience: Duration,
    /// Runs from the first write that has to wait until all is flushed, so a trickle does not help.
    deadline: Option<Pin<Box<Sleep>>>,
}

type Polled<T> = Poll<io::Result<T>>;

impl<Io: Unpin> Outflow<Io> {
    pub fn new(io: Io, load: Arc<Mutex<Load>>, patience: Duration) -> Self {
        Self { io, load, patience, deadline: None }
    }

    fn in_time<T>(
        &mut self,
        cx: &mut Context,
        write: impl FnOnce(Pin<&mut Io>, &mut Context) -> Polled<T>,
    ) -> Polled<T> {
        let written = write(Pin::new(&mut self.io), cx);
        if written.is_ready() || self.load.lock().is_upgraded {
            return written;
        }
        let deadline = self.deadline.get_or_insert_with(|| Box::pin(sleep(self.patience)));
        deadline.as_mut().poll(cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<Io: AsyncRead + Unpin> AsyncRead for Outflow<Io> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Polled<()> {
        Pin::new(&mut self.io).poll_read(cx, buffer)
    }
}

impl<Io: AsyncWrite + Unpin> AsyncWrite for Outflow<Io> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Polled<usize> {
        self.in_time(cx, |io, cx| io.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Polled<usize> {
        self.in_time(cx, |io, cx| io.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        let flushed = self.in_time(cx, AsyncWrite::poll_flush);
        if flushed.is_ready() {
            self.deadline = None;
            self.load.lock().answer = None;
        }
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        self.in_time(cx, AsyncWrite::poll_shutdown)
    }
}
