//! Detects that a client has disconnected while its request waits.
//!
//! hyper stops reading a connection as soon as it holds any byte beyond the running request. It
//! then misses the end of that connection. So a request that leases messages reads ahead by itself,
//! into a buffer that hyper reads afterwards.

use std::{
    future::poll_fn,
    io::{self, IoSlice, Write},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::BytesMut;
use parking_lot::Mutex;
use rowmq_api::{Code, Problem};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The most that is read ahead of hyper.
const READ_AHEAD_BYTES: usize = 64 << 10;
/// Slices of up to this size in all are joined before they are written. Copying them costs less
/// than the kernel's longer path for a vectored write.
const JOINED_BYTES: usize = 2 << 10;

trait Transport: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Transport for T {}

struct State {
    io: Pin<Box<dyn Transport>>,
    read_ahead: BytesMut,
    /// Whether reading ahead has reached the end of the connection, or an error.
    has_ended: bool,
}

/// A client's connection. hyper holds one clone, and each request finds another among its
/// extensions.
///
/// The mutex is a blocking one, because it is held for only one poll at a time.
#[derive(Clone)]
pub struct ClientConnection(Arc<Mutex<State>>);

impl ClientConnection {
    pub(crate) fn new(io: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let state = State { io: Box::pin(io), read_ahead: BytesMut::new(), has_ended: false };
        Self(Arc::new(Mutex::new(state)))
    }

    /// Runs `work`, and drops it if the client disconnects. Also drops it if the client fills the
    /// read-ahead buffer, because a disconnect could then no longer be seen.
    ///
    /// Call this in the request's own task, after the body has been read.
    pub async fn cancel_on_disconnect<T>(
        &self,
        work: impl Future<Output = Result<T, Problem>>,
    ) -> Result<T, Problem> {
        tokio::select! {
            biased;
            () = poll_fn(|cx| self.poll_disconnected(cx)) => Err(disconnected()),
            result = work => result,
        }
    }

    fn poll_disconnected(&self, cx: &mut Context) -> Poll<()> {
        let State { io, read_ahead, has_ended } = &mut *self.0.lock();
        let mut bytes = [0; 1024];
        while !*has_ended && read_ahead.len() < READ_AHEAD_BYTES {
            let mut buffer = ReadBuf::new(&mut bytes);
            let read = ready!(io.as_mut().poll_read(cx, &mut buffer));
            *has_ended = read.is_err() || buffer.filled().is_empty();
            read_ahead.extend_from_slice(buffer.filled());
            // hyper may be waiting for these bytes, and the socket will not announce them again.
            cx.waker().wake_by_ref();
        }
        Poll::Ready(())
    }
}

/// The response to a request that was dropped. It is an error, because the request's acks may not
/// have been applied.
fn disconnected() -> Problem {
    let detail = "the connection was closed, or too much was sent behind this request; \
                  send it again, and wait for its answer";
    Problem::new(Code::Unavailable, detail)
}

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for ClientConnection {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Polled<()> {
        let State { io, read_ahead, has_ended } = &mut *self.0.lock();
        if read_ahead.is_empty() && !*has_ended {
            return io.as_mut().poll_read(cx, buffer);
        }
        buffer.put_slice(&read_ahead.split_to(read_ahead.len().min(buffer.remaining())));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientConnection {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Polled<usize> {
        self.0.lock().io.as_mut().poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Polled<usize> {
        if slices.iter().map(|slice| slice.len()).sum::<usize>() > JOINED_BYTES {
            return self.0.lock().io.as_mut().poll_write_vectored(cx, slices);
        }
        let mut joined = [0; JOINED_BYTES];
        let length = joined.as_mut_slice().write_vectored(slices)?;
        self.poll_write(cx, &joined[..length])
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
