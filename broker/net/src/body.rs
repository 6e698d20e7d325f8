//! Reads a request's body and decompresses it, within a memory budget that all requests share.

use std::{borrow::Cow, io::Read, pin::pin, sync::Arc, task::Poll};

use axum::{
    body::{Body, Bytes, HttpBody},
    extract::Request,
    http::{HeaderMap, header},
};
use http_body_util::BodyExt;
use rowmq_api::{Code, Invalid, Problem, limits};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::context::Context;

/// The most that a caller without a token may send.
const SMALL_BYTES: usize = 16 << 10;
/// 8 MiB, which is what RFC 9659 allows in HTTP.
const ZSTD_WINDOW_LOG: u32 = 23;
/// Limits how many bodies are decompressed at once, because each takes a thread and a window.
static DECOMPRESSION_SLOTS: Semaphore = Semaphore::const_new(4);

/// Reads the whole body, decompresses it if needed, and passes it to `decode`.
pub async fn read<T: Send + 'static, E: Into<Problem>>(
    request: Request,
    context: &Arc<Context>,
    decode: impl FnOnce(&[u8]) -> Result<T, E> + Send + 'static,
) -> Result<T, Problem> {
    let encoding = ContentEncoding::of(request.headers())?;
    let mut receiving = pin!(Received::receive(request.into_body(), &context.body_budget));
    // Most bodies arrive with their headers, and need no timer.
    let received = match futures::poll!(&mut receiving) {
        Poll::Ready(received) => received?,
        Poll::Pending => Box::pin(within_client_timeout(context, receiving)).await?,
    };
    let Some(encoding) = encoding else { return decode(&received.bytes).map_err(Into::into) };

    let context = context.clone();
    let slot = DECOMPRESSION_SLOTS.acquire().await;
    let Received { bytes, _permit } = received;
    let decompressing = tokio::task::spawn_blocking(move || {
        let _slot = slot;
        decode(&encoding.decompress(&bytes, &context.body_budget)?.bytes).map_err(Into::into)
    });
    decompressing.await.map_err(|_| Problem::new(Code::Internal, "unpacking the body failed"))?
}

async fn within_client_timeout<T>(
    context: &Context,
    receiving: impl Future<Output = Result<T, Problem>>,
) -> Result<T, Problem> {
    tokio::time::timeout(context.client_timeout, receiving).await.unwrap_or_else(|_| {
        let detail = format!("the body did not arrive within {:?}", context.client_timeout);
        Err(Problem::new(Code::RequestTimeout, detail))
    })
}

/// Reads the small body of a caller without a token. It uses none of the shared budget, so such
/// callers cannot exhaust the budget for others.
pub async fn read_small(body: Body, context: &Context) -> Result<Bytes, Problem> {
    let receiving =
        tokio::time::timeout(context.client_timeout, axum::body::to_bytes(body, SMALL_BYTES));
    let too_large =
        || Problem::new(Code::TooLarge, format!("send at most {SMALL_BYTES} bytes, in time"));
    receiving.await.ok().and_then(Result::ok).ok_or_else(too_large)
}

/// The `Content-Type` in lower case, without its parameters.
pub fn media_type(headers: &HeaderMap) -> Cow<'_, str> {
    let value = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let name = value.unwrap_or_default().split(';').next().unwrap_or_default().trim();
    if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        return name.to_ascii_lowercase().into();
    }
    name.into()
}

/// A whole body as it was sent, with its share of the budget.
struct Received<'a> {
    bytes: Bytes,
    _permit: SemaphorePermit<'a>,
}

impl<'a> Received<'a> {
    async fn receive(mut body: Body, budget: &'a Semaphore) -> Result<Self, Problem> {
        let mut chunk = next_chunk(&mut body).await?;
        // A body of one chunk is not copied.
        if let Some(bytes) =
            chunk.take_if(|it| body.is_end_stream() && it.len() <= limits::REQUEST_BYTES)
        {
            return Ok(Self { _permit: reserve(budget, bytes.len() + 1)?, bytes });
        }
        let mut buffer = Buffer::new(budget)?;
        while let Some(bytes) = chunk {
            buffer.extend(&bytes)?;
            // The chunk keeps the connection's whole buffer alive, which the budget does not count.
            drop(bytes);
            chunk = next_chunk(&mut body).await?;
        }
        Ok(Self { bytes: buffer.bytes.into(), _permit: buffer.permit })
    }
}

async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, Invalid> {
    let frame = body.frame().await.transpose();
    let frame = frame.map_err(|_| Invalid::new("", "the request's body was cut short"))?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}

/// A body that grows in memory. It takes from the budget only the bytes that have arrived, so a
/// slow sender holds no more than it has sent.
struct Buffer<'a> {
    bytes: Vec<u8>,
    permit: SemaphorePermit<'a>,
    budget: &'a Semaphore,
}

impl<'a> Buffer<'a> {
    fn new(budget: &'a Semaphore) -> Result<Self, Problem> {
        Ok(Self { bytes: Vec::new(), permit: reserve(budget, 1)?, budget })
    }

    fn extend(&mut self, chunk: &[u8]) -> Result<(), Problem> {
        if self.bytes.len() + chunk.len() > limits::REQUEST_BYTES {
            let detail =
                format!("the request is over {} bytes long; split it", limits::REQUEST_BYTES);
            return Err(Problem::new(Code::TooLarge, detail));
        }
        self.permit.merge(reserve(self.budget, chunk.len())?);
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }
}

fn reserve(budget: &Semaphore, bytes: usize) -> Result<SemaphorePermit<'_>, Problem> {
    budget.try_acquire_many(bytes as u32).map_err(|_| {
        Problem::new(Code::Overloaded, "the broker is reading too many requests; try again")
    })
}

#[derive(Clone, Copy)]
enum ContentEncoding {
    Gzip,
    Zstd,
}

impl ContentEncoding {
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

    fn decompress<'a>(
        self,
        compressed: &[u8],
        budget: &'a Semaphore,
    ) -> Result<Buffer<'a>, Problem> {
        let corrupt =
            |error| Invalid::new("Content-Encoding", format!("does not fit the body: {error}"));
        let mut reader: Box<dyn Read> = match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(compressed)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(compressed).map_err(corrupt)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG).map_err(corrupt)?;
                Box::new(decoder)
            }
        };
        let mut decompressed = Buffer::new(budget)?;
        let mut chunk = vec![0; 64 << 10];
        loop {
            match reader.read(&mut chunk).map_err(corrupt)? {
                0 => return Ok(decompressed),
                length => decompressed.extend(&chunk[..length])?,
            }
        }
    }
}
