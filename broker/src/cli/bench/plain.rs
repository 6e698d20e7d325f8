//! JSON over one HTTP/1.1 connection, with one write and mostly one read for a request.
//!
//! A general HTTP client takes about as much processor time for a small request as the broker does,
//! so on a shared machine it would be half of what is measured.

use std::{io::Write, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use rowmq_api::{CLIENT_NAME, IDEMPOTENCY_KEY};
use serde::de::DeserializeOwned;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use url::{Position, Url};

const MAX_HEADERS: usize = 64;
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_BODY_BYTES: usize = 512 << 20;
const FIRST_READ_BYTES: usize = 4096;
const ATTEMPTS: u32 = 5;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct PlainHttp {
    address: String,
    /// The path of the broker's URL, without a final slash.
    base_path: String,
    /// The lines that every request has.
    headers: String,
    /// Absent during a request, so that a request which is cancelled closes the connection.
    idle: Option<TcpStream>,
    buffer: Vec<u8>,
}

/// A clone opens a connection of its own.
impl Clone for PlainHttp {
    fn clone(&self) -> Self {
        Self {
            address: self.address.clone(),
            base_path: self.base_path.clone(),
            headers: self.headers.clone(),
            idle: None,
            buffer: Vec::new(),
        }
    }
}

/// The status line and the headers of a reply.
#[derive(Debug, PartialEq)]
struct Head {
    status: u16,
    bytes: usize,
    body_bytes: usize,
    closes: bool,
}

impl PlainHttp {
    pub fn new(url: &str, token: Option<&str>) -> Result<Self> {
        let url = Url::parse(url)?;
        ensure!(url.scheme() == "http", "--plain has no TLS; leave it out for an https URL");
        let host = &url[Position::BeforeHost..Position::AfterPort];
        let mut headers = format!(
            "host: {host}\r\nuser-agent: rowmq-bench\r\naccept: */*\r\n\
             content-type: application/json\r\n{CLIENT_NAME}: rowmq-cli\r\n"
        );
        if let Some(token) = token.map(str::trim).filter(|token| !token.is_empty()) {
            headers += &format!("authorization: Bearer {token}\r\n");
        }
        Ok(Self {
            address: format!("{}:{}", url.host_str().unwrap_or_default(), url.port().unwrap_or(80)),
            base_path: url.path().trim_end_matches('/').to_owned(),
            headers,
            idle: None,
            buffer: Vec::new(),
        })
    }

    /// Tries again after a broken connection or status 503.
    pub async fn post<T: DeserializeOwned>(
        &mut self,
        path: &str,
        idempotency_key: Option<&str>,
        json: &[u8],
    ) -> Result<T> {
        let mut outcome = self.attempt(path, idempotency_key, json).await;
        for _ in 1..ATTEMPTS {
            if outcome.as_ref().is_ok_and(|head| head.status != 503) {
                break;
            }
            tokio::time::sleep(RETRY_PAUSE).await;
            outcome = self.attempt(path, idempotency_key, json).await;
        }
        let Head { status, bytes, .. } =
            outcome.with_context(|| format!("no reply from {}", self.address))?;
        let body = &self.buffer[bytes..];
        ensure!(status == 200, "status {status}: {:.1000}", String::from_utf8_lossy(body));
        Ok(rowmq_api::from_json(body)?)
    }

    /// Leaves the whole reply in the buffer.
    async fn attempt(&mut self, path: &str, key: Option<&str>, json: &[u8]) -> Result<Head> {
        let Self { address, base_path, headers, idle, buffer } = self;
        let mut stream = match idle.take() {
            Some(stream) => stream,
            None => {
                let stream = TcpStream::connect(address.as_str()).await?;
                stream.set_nodelay(true)?;
                stream
            }
        };
        buffer.clear();
        let key = key.map(|key| format!("{IDEMPOTENCY_KEY}: {key}\r\n")).unwrap_or_default();
        let length = json.len();
        write!(buffer, "POST {base_path}{path} HTTP/1.1\r\n{headers}{key}")?;
        write!(buffer, "content-length: {length}\r\n\r\n")?;
        buffer.extend_from_slice(json);
        stream.write_all(buffer).await?;

        buffer.clear();
        let head = loop {
            read_more(&mut stream, buffer, FIRST_READ_BYTES).await?;
            if let Some(head) = parse_head(buffer)? {
                break head;
            }
        };
        let end = head.bytes + head.body_bytes;
        while buffer.len() < end {
            read_more(&mut stream, buffer, end - buffer.len()).await?;
        }
        *idle = (!head.closes).then_some(stream);
        Ok(head)
    }
}

async fn read_more(stream: &mut TcpStream, buffer: &mut Vec<u8>, expected: usize) -> Result<()> {
    buffer.reserve(expected);
    ensure!(stream.read_buf(buffer).await? > 0, "the connection was closed");
    Ok(())
}

/// Returns `None` until the head is complete.
fn parse_head(bytes: &[u8]) -> Result<Option<Head>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut reply = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(head_bytes) = reply.parse(bytes)? else {
        ensure!(bytes.len() <= MAX_HEAD_BYTES, "the reply's headers do not end");
        return Ok(None);
    };
    let header = |name: &str| {
        let found = reply.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
        found.and_then(|header| str::from_utf8(header.value).ok())
    };
    let Some(body_bytes) = header("content-length").and_then(|value| value.parse().ok()) else {
        bail!("the reply has no Content-Length, which --plain needs");
    };
    ensure!(body_bytes <= MAX_BODY_BYTES, "the reply is over {MAX_BODY_BYTES} bytes long");
    let closes = header("connection").is_some_and(|value| value.eq_ignore_ascii_case("close"));
    Ok(Some(Head { status: reply.code.unwrap_or_default(), bytes: head_bytes, body_bytes, closes }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_read_once_it_is_complete() {
        let head = b"HTTP/1.1 503 Busy\r\nContent-Length: 12\r\nConnection: close\r\n\r\n";
        for length in 0..head.len() {
            assert_eq!(parse_head(&head[..length]).unwrap(), None);
        }
        let expected = Head { status: 503, bytes: head.len(), body_bytes: 12, closes: true };
        assert_eq!(parse_head(head).unwrap(), Some(expected));
    }

    #[test]
    fn a_reply_of_unknown_or_huge_length_is_refused() {
        for header in ["transfer-encoding: chunked", "content-length: 99999999999"] {
            assert!(parse_head(format!("HTTP/1.1 200 OK\r\n{header}\r\n\r\n").as_bytes()).is_err());
        }
    }
}
