//! Notices that a client has gone while its request waits.
//!
//! hyper stops reading a connection as soon as it holds any byte beyond the running request, so it
//! misses the end of a connection that has sent such bytes. A request that takes messages therefore
//! reads on by itself, into a buffer that hyper gets afterwards.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::BytesMut;
use parking_lot::Mutex;
use rowmq_api::{Code, Problem};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The most that is read ahead of hyper.
const AHEAD_BYTES: usize = 64 << 10;

trait Connection: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Connection for T {}

struct State {
    io: Pin<Box<dyn Connection>>,
    ahead: BytesMut,
    /// Reading ahead has met the end of the connection, or an error.
    has_ended: bool,
}

/// A client's connection. hyper has one handle, and each request has another.
#[derive(Clone)]
pub struct Inflow(Arc<Mutex<State>>);

impl Inflow {
    pub(crate) fn new(io: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let state = State { io: Box::pin(io), ahead: BytesMut::new(), has_ended: false };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Runs `work`, and drops it if the client goes, or sends so much more that its going could no
    /// longer be seen. Call it in the request's own task, once the body has been read.
    pub async fn unless_gone<T>(
        &self,
        work: impl Future<Output = Result<T, Problem>>,
    ) -> Result<T, Problem> {
        tokio::select! {
            biased;
            () = poll_fn(|cx| self.poll_gone(cx)) => Err(gone()),
            result = work => result,
        }
    }

    fn poll_gone(&self, cx: &mut Context) -> Poll<()> {
        let State { io, ahead, has_ended } = &mut *self.0.lock();
        let mut bytes = [0; 1024];
        while !*has_ended && ahead.len() < AHEAD_BYTES {
            let mut buffer = ReadBuf::new(&mut bytes);
            let read = ready!(io.as_mut().poll_read(cx, &mut buffer));
            *has_ended = read.is_err() || buffer.filled().is_empty();
            ahead.extend_from_slice(buffer.filled());
            // hyper may be waiting for these bytes, and the socket will not announce them again.
            cx.waker().wake_by_ref();
        }
        Poll::Ready(())
    }
}

/// The answer to a request that was dropped. Its acks may not have been applied, so it is no success.
fn gone() -> Problem {
    let detail = "the connection was closed, or too much was sent behind this request; \
                  send it again, and wait for its answer";
    Problem::new(Code::Unavailable, detail)
}

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for Inflow {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Polled<()> {
        let State { io, ahead, has_ended } = &mut *self.0.lock();
        if ahead.is_empty() && !*has_ended {
            return io.as_mut().poll_read(cx, buffer);
        }
        buffer.put_slice(&ahead.split_to(ahead.len().min(buffer.remaining())));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Inflow {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Polled<usize> {
        self.0.lock().io.as_mut().poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Polled<usize> {
        self.0.lock().io.as_mut().poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.lock().io.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        self.0.lock().io.as_mut().poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        self.0.lock().io.as_mut().poll_shutdown(cx)
    }
}
