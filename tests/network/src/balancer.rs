//! Gives each HTTP/1.1 request to the next broker, whichever connection it came on.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use httparse::Status;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::{accept, connect};

const MAX_HEADERS: usize = 64;
const MAX_MESSAGE_BYTES: usize = 512 << 20;
const FIRST_READ_BYTES: usize = 4096;

struct Brokers {
    addresses: Vec<SocketAddr>,
    requests: AtomicUsize,
}

pub async fn serve(listener: TcpListener, addresses: Vec<SocketAddr>) -> io::Result<()> {
    let brokers = Arc::new(Brokers { addresses, requests: AtomicUsize::new(0) });
    loop {
        tokio::spawn(serve_client(accept(&listener).await?, brokers.clone()));
    }
}

/// Each client has its own connection to each broker. Any error closes them all.
async fn serve_client(mut client: TcpStream, brokers: Arc<Brokers>) -> io::Result<()> {
    let mut connections: Vec<_> = brokers.addresses.iter().map(|_| None).collect();
    let mut message = Vec::new();
    loop {
        read_message(&mut client, &mut message).await?;
        let turn = brokers.requests.fetch_add(1, Relaxed) % connections.len();
        let broker = match &mut connections[turn] {
            Some(open) => open,
            absent => absent.insert(connect(brokers.addresses[turn]).await?),
        };
        broker.write_all(&message).await?;
        tokio::select! {
            biased;
            reply = read_message(broker, &mut message) => reply?,
            // The client has left, and the broker must learn that its long poll has no reader.
            _ = client.read_u8() => return Ok(()),
        }
        client.write_all(&message).await?;
    }
}

/// Replaces `message` with the next request or reply.
async fn read_message(from: &mut TcpStream, message: &mut Vec<u8>) -> io::Result<()> {
    message.clear();
    let mut length = None;
    while length.is_none_or(|length| message.len() < length) {
        if length.unwrap_or(message.len()) > MAX_MESSAGE_BYTES {
            return Err(io::Error::other("the message is too long"));
        }
        message.reserve(length.map_or(FIRST_READ_BYTES, |length| length - message.len()));
        if from.read_buf(message).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if length.is_none() {
            length = message_length(message)?;
        }
    }
    Ok(())
}

/// The length of the message that `start` begins, once its headers are complete.
fn message_length(start: &[u8]) -> io::Result<Option<usize>> {
    let Some(line_end) = start.iter().position(|byte| *byte == b'\n') else { return Ok(None) };
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let parsed = httparse::parse_headers(&start[line_end + 1..], &mut headers);
    let Status::Complete((header_bytes, headers)) = parsed.map_err(io::Error::other)? else {
        return Ok(None);
    };
    let header = |name| headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
    if header("transfer-encoding").is_some() {
        return Err(io::Error::other("a chunked body is not supported"));
    }
    let body_bytes = header("content-length").map_or(Ok(0), |header| {
        String::from_utf8_lossy(header.value).parse::<usize>().map_err(io::Error::other)
    })?;
    Ok(Some(body_bytes.saturating_add(line_end + 1 + header_bytes)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::listen;

    /// Replies to each request with its own number, followed by the request.
    fn broker(number: u8) -> SocketAddr {
        let listener = listen().unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            let (mut stream, mut request) = (accept(&listener).await.unwrap(), Vec::new());
            while read_message(&mut stream, &mut request).await.is_ok() {
                let length = request.len() + 1;
                let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n{number}");
                stream.write_all(&[head.as_bytes(), &request].concat()).await.unwrap();
            }
        });
        address
    }

    #[tokio::test]
    async fn the_requests_of_one_connection_go_whole_to_the_brokers_in_turn() {
        let listener = listen().unwrap();
        let mut client = connect(listener.local_addr().unwrap()).await.unwrap();
        tokio::spawn(serve(listener, (0..3).map(broker).collect()));
        let mut reply = Vec::new();
        for (turn, size) in [0, 1, 1 << 20, 5, 0].into_iter().enumerate() {
            let body = "x".repeat(size);
            let request = format!("POST / HTTP/1.1\r\ncontent-length: {size}\r\n\r\n{body}");
            client.write_all(request.as_bytes()).await.unwrap();
            read_message(&mut client, &mut reply).await.unwrap();
            assert!(reply.ends_with(format!("\n{}{request}", turn % 3).as_bytes()), "{turn}");
        }
    }
}
