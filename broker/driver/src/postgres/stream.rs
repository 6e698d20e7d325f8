//! The socket of a PostgreSQL connection, as a stream of messages.

use std::{future::poll_fn, io::ErrorKind::WouldBlock};

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use futures::FutureExt;
use postgres_protocol::message::backend::{ErrorResponseBody, Message};
use sqlx_core::net::Socket;

use crate::{Error, Result};

/// The most bytes that one read takes from the socket.
const READ_BYTES: usize = 64 << 10;

pub(super) struct Stream {
    socket: Box<dyn Socket>,
    /// The target of each read. Safe code cannot read into memory that is not initialised.
    scratch: Box<[u8]>,
    /// What has been read and not yet parsed.
    input: BytesMut,
}

impl Stream {
    pub fn new(socket: Box<dyn Socket>) -> Self {
        Self { socket, scratch: vec![0; READ_BYTES].into(), input: BytesMut::new() }
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            match self.socket.try_write(bytes) {
                Ok(0) => return Err(Error::connection_lost()),
                Ok(written) => bytes = &bytes[written..],
                Err(error) if error.kind() == WouldBlock => {
                    poll_fn(|context| self.socket.poll_write_ready(context)).await?;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(poll_fn(|context| self.socket.poll_flush(context)).await?)
    }

    pub async fn read(&mut self) -> Result<Message> {
        loop {
            if let Some(message) = Message::parse(&mut self.input)? {
                if self.input.is_empty() && self.input.capacity() > READ_BYTES {
                    self.input = BytesMut::new();
                }
                return Ok(message);
            }
            self.read_more().await?;
        }
    }

    async fn read_more(&mut self) -> Result<()> {
        loop {
            let read = self.socket.try_read(&mut &mut self.scratch[..]);
            match read {
                Ok(0) => return Err(Error::connection_lost()),
                Ok(length) => break self.input.extend_from_slice(&self.scratch[..length]),
                Err(error) if error.kind() == WouldBlock => {
                    poll_fn(|context| self.socket.poll_read_ready(context)).await?;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Whether a read would find data, an error or the end of the stream without waiting.
    pub fn has_input(&mut self) -> bool {
        !self.input.is_empty() || self.read_more().now_or_never().is_some()
    }

    pub async fn shut_down(&mut self) {
        // The connection is gone either way.
        let _ = poll_fn(|context| self.socket.poll_shutdown(context)).await;
    }
}

/// An error that the server has reported.
#[derive(Default)]
pub(super) struct ServerError {
    /// The SQLSTATE.
    pub code: String,
    pub message: String,
}

impl ServerError {
    pub fn read(body: &ErrorResponseBody) -> Self {
        let (mut error, mut fields) = (Self::default(), body.fields());
        while let Ok(Some(field)) = fields.next() {
            let text = String::from_utf8_lossy(field.value_bytes());
            match field.type_() {
                b'C' => error.code = text.into_owned(),
                b'M' => error.message = text.into_owned(),
                _ => {}
            }
        }
        error
    }
}
