//! Passes TCP on with a delay, as a long wire does. Each chunk is delayed from its own arrival, so
//! chunks that follow each other are under way together.

use std::{
    io,
    net::SocketAddr,
    os::fd::AsFd,
    time::{Duration, Instant},
};

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream, unix::pipe},
    sync::mpsc,
};

use crate::{accept, connect};

const CHUNK_BYTES: usize = 256 << 10;
/// For each connection and direction. Far more than can arrive during a delay of milliseconds.
const CHUNKS_UNDER_WAY: usize = 1024;

pub async fn serve(listener: TcpListener, target: SocketAddr, delay: Duration) -> io::Result<()> {
    loop {
        tokio::spawn(join(accept(&listener).await?, target, delay));
    }
}

async fn join(mut client: TcpStream, target: SocketAddr, delay: Duration) -> io::Result<()> {
    let mut server = connect(target).await?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let requests = pass_on(from_client, to_server, delay);
    tokio::try_join!(requests, pass_on(from_server, to_client, delay)).map(drop)
}

async fn pass_on(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    delay: Duration,
) -> io::Result<()> {
    let (sender, mut under_way) = mpsc::channel(CHUNKS_UNDER_WAY);
    let read = async move {
        let mut buffer = Vec::with_capacity(CHUNK_BYTES);
        // After a reset, the chunks that are under way are still delivered.
        while let Ok(1..) = from.read_buf(&mut buffer).await {
            let chunk = (Instant::now() + delay, buffer.clone());
            sender.send(chunk).await.map_err(io::Error::other)?;
            buffer.clear();
        }
        Ok(())
    };
    let write = async {
        let timer = Timer::new()?;
        while let Some((due, chunk)) = under_way.recv().await {
            timer.sleep_until(due).await?;
            to.write_all(&chunk).await?;
        }
        to.shutdown().await
    };
    tokio::try_join!(read, write).map(drop)
}

/// The kernel's timer, because tokio's counts in whole milliseconds.
struct Timer {
    timer: TimerFd,
    /// The same descriptor. Only as a pipe does tokio take one without `unsafe`.
    expiries: pipe::Receiver,
}

impl Timer {
    fn new() -> io::Result<Self> {
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK)?;
        let expiries =
            pipe::Receiver::from_owned_fd_unchecked(timer.as_fd().try_clone_to_owned()?)?;
        Ok(Self { timer, expiries })
    }

    async fn sleep_until(&self, due: Instant) -> io::Result<()> {
        // A time of zero would stop the timer.
        while let left = due.saturating_duration_since(Instant::now())
            && !left.is_zero()
        {
            self.timer.set(Expiration::OneShot(left.into()), TimerSetTimeFlags::empty())?;
            self.expiries.readable().await?;
            // The next setting clears the expiry, so tokio is told that it is gone without a read.
            let _ = self.expiries.try_io(|| Err::<(), _>(io::ErrorKind::WouldBlock.into()));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn chunks_keep_their_order_and_are_under_way_together() {
        const DELAY: Duration = Duration::from_millis(200);
        // The pipe holds one byte, so each byte is a chunk, and a write waits for the relay's read.
        let (mut client, from) = tokio::io::duplex(1);
        let (to, mut server) = tokio::io::duplex(1);
        tokio::spawn(pass_on(from, to, DELAY));
        let (sent, start): (Vec<u8>, _) = ((0..100).collect(), Instant::now());
        // Nothing is read yet, so this ends only if the relay reads on while it holds chunks.
        client.write_all(&sent).await.unwrap();
        drop(client);

        let mut arrived = vec![server.read_u8().await.unwrap()];
        assert!(start.elapsed() >= DELAY);
        server.read_to_end(&mut arrived).await.unwrap();
        assert_eq!(arrived, sent);
    }
}
