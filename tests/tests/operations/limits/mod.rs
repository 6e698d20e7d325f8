//! What docs/limits.md says: past each limit comes a refusal, within the broker's memory.

mod input;
mod load;
mod slow_clients;

use rowmq_tests::{Broker, PATIENCE};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    time::timeout,
};

/// Sends `bytes` on a connection that takes little of an answer unless it is read.
async fn send_raw(broker: &Broker, bytes: impl AsRef<[u8]>) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut stream = socket.connect(broker.address()).await.unwrap();
    stream.write_all(bytes.as_ref()).await.unwrap();
    stream
}

fn post(path: &str, length: usize, body: &str) -> String {
    format!("POST {path} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {length}\r\n\r\n{body}")
}

/// Reads an answer no further than its status. There is none if the broker hangs up.
async fn status(stream: &mut TcpStream) -> Option<u16> {
    let mut start = *b"HTTP/1.1 000";
    timeout(PATIENCE, stream.read_exact(&mut start)).await.expect("an answer or an end").ok()?;
    str::from_utf8(&start[9..]).unwrap().parse().ok()
}
