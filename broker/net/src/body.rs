//! Reading a request's body, packed or not, within the broker's memory.

use std::{io::Read, sync::Arc};

use axum::{
    body::{Body, Bytes},
    extract::Request,
    http::{HeaderMap, header},
};
use http_body_util::BodyExt;
use rowmq_api::{Code, Invalid, Problem, limits};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::context::Context;

const SMALL_BYTES: usize = 16 << 10;
/// 8 MiB, which is what RFC 9659 allows in HTTP.
const ZSTD_WINDOW_LOG: u32 = 23;
/// Each takes a thread and a window.
static UNPACKERS: Semaphore = Semaphore::const_new(4);

/// Gives the whole body, unpacked, to `decode`.
pub async fn read<T: Send + 'static, Fault: Into<Problem>>(
    request: Request,
    context: &Arc<Context>,
    decode: impl FnOnce(&[u8]) -> Result<T, Fault> + Send + 'static,
) -> Result<T, Problem> {
    let packing = Packing::of(request.headers())?;
    let late = |_| {
        let detail = format!("the body did not arrive within {:?}", context.client_timeout);
        Problem::new(Code::RequestTimeout, detail)
    };
    let arriving = Buffer::receive(request.into_body(), &context.body_bytes);
    let arrived = tokio::time::timeout(context.client_timeout, arriving).await.map_err(late)??;
    let Some(packing) = packing else { return decode(&arrived.bytes).map_err(Into::into) };

    let (context, turn) = (context.clone(), UNPACKERS.acquire().await);
    let Buffer { bytes, taken: _taken, .. } = arrived;
    let unpacking = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        decode(&packing.unpack(&bytes, &context.body_bytes)?.bytes).map_err(Into::into)
    });
    unpacking.await.map_err(|_| Problem::new(Code::Internal, "unpacking the body failed"))?
}

/// For a sender without a token, who must take none of the room that others need.
pub async fn read_small(body: Body, context: &Context) -> Result<Bytes, Problem> {
    let arriving =
        tokio::time::timeout(context.client_timeout, axum::body::to_bytes(body, SMALL_BYTES));
    let refused =
        || Problem::new(Code::TooLarge, format!("send at most {SMALL_BYTES} bytes, in time"));
    arriving.await.ok().and_then(Result::ok).ok_or_else(refused)
}

/// The `Content-Type` in lower case, without its parameters.
pub fn media_type(headers: &HeaderMap) -> String {
    let value = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    value.unwrap_or_default().split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

/// Room is taken for what has arrived, so a slow sender holds no more than it has sent.
struct Buffer<'a> {
    bytes: Vec<u8>,
    taken: SemaphorePermit<'a>,
    room: &'a Semaphore,
}

impl<'a> Buffer<'a> {
    fn new(room: &'a Semaphore) -> Result<Self, Problem> {
        Ok(Self { bytes: Vec::new(), taken: take(room, 1)?, room })
    }

    async fn receive(mut body: Body, room: &'a Semaphore) -> Result<Self, Problem> {
        let mut buffer = Self::new(room)?;
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| Invalid::new("", "the request's body was cut short"))?;
            buffer.extend(frame.data_ref().map_or(&[], |chunk| chunk))?;
        }
        Ok(buffer)
    }

    fn extend(&mut self, chunk: &[u8]) -> Result<(), Problem> {
        if self.bytes.len() + chunk.len() > limits::REQUEST_BYTES {
            let detail =
                format!("the request is over {} bytes long; split it", limits::REQUEST_BYTES);
            return Err(Problem::new(Code::TooLarge, detail));
        }
        self.taken.merge(take(self.room, chunk.len())?);
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }
}

fn take(room: &Semaphore, bytes: usize) -> Result<SemaphorePermit<'_>, Problem> {
    room.try_acquire_many(bytes as u32).map_err(|_| {
        Problem::new(Code::Overloaded, "the broker is reading too many requests; try again")
    })
}

#[derive(Clone, Copy)]
enum Packing {
    Gzip,
    Zstd,
}

impl Packing {
    fn of(headers: &HeaderMap) -> Result<Option<Self>, Problem> {
        let values = headers.get_all(header::CONTENT_ENCODING).iter();
        let names: Vec<_> = values.map(|value| value.as_bytes().to_ascii_lowercase()).collect();
        match names.join(&b',').trim_ascii() {
            b"" | b"identity" => Ok(None),
            b"gzip" | b"x-gzip" => Ok(Some(Self::Gzip)),
            b"zstd" => Ok(Some(Self::Zstd)),
            _ => {
                let fault = Invalid::new("Content-Encoding", "is not known; use gzip or zstd");
                Err(Problem::of_field(Code::UnsupportedMediaType, fault))
            }
        }
    }

    fn unpack<'a>(self, packed: &[u8], room: &'a Semaphore) -> Result<Buffer<'a>, Problem> {
        let damaged =
            |error| Invalid::new("Content-Encoding", format!("does not fit the body: {error}"));
        let mut reader: Box<dyn Read> = match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(packed)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(packed).map_err(damaged)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG).map_err(damaged)?;
                Box::new(decoder)
            }
        };
        let (mut unpacked, mut chunk) = (Buffer::new(room)?, vec![0; 64 << 10]);
        loop {
            match reader.read(&mut chunk).map_err(damaged)? {
                0 => return Ok(unpacked),
                length => unpacked.extend(&chunk[..length])?,
            }
        }
    }
}
