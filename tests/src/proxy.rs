//! A TCP proxy on loopback that misbehaves as a network can.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::watch,
    task::JoinSet,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::Port;

/// Small, so that a sender soon notices a stall.
const BUFFER_BYTES: u32 = 64 << 10;

/// Dropping it closes its port and cuts its connections.
#[derive(Debug)]
pub struct Proxy {
    port: Port,
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<()>,
}

/// What a [trap](Proxy::trap) does to an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blow {
    /// Closes its connection instead.
    Cut,
    /// Holds it, and all else, until [`Proxy::resume`].
    Stall,
    /// Holds only that answer, for this long. The trap stays until [`Proxy::resume`].
    Lag(Duration),
    /// Like `Lag`, but holds the request that has the last sign.
    LagRequest(Duration),
}

#[derive(Debug)]
struct Shared {
    rules: Mutex<Rules>,
    is_stalled: watch::Sender<bool>,
}

#[derive(Debug)]
struct Rules {
    target: SocketAddr,
    /// These end, or silence, the connections that are open now.
    cut: CancellationToken,
    abandoned: CancellationToken,
    trap: Option<(Vec<&'static [u8]>, Blow)>,
    /// For each connection and direction.
    bytes_per_second: Option<u32>,
}

impl Proxy {
    pub async fn to(target: SocketAddr) -> Self {
        let port = Port::reserve();
        let listener = TcpListener::bind(port.address()).await.expect("listening on loopback");
        let (cut, abandoned, trap, bytes_per_second) = Default::default();
        let rules = Mutex::new(Rules { target, cut, abandoned, trap, bytes_per_second });
        let shared = Arc::new(Shared { rules, is_stalled: watch::Sender::new(false) });
        let task = tokio::spawn(accept(listener, shared.clone()));
        Self { port, shared, _task: AbortOnDropHandle::new(task) }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Sends new connections elsewhere.
    pub fn aim_at(&self, target: SocketAddr) {
        self.shared.rules.lock().target = target;
    }

    /// Closes every connection.
    pub fn cut(&self) {
        std::mem::take(&mut self.shared.rules.lock().cut).cancel();
    }

    /// Ends the open connections for the server, and never tells their clients. That is how a host
    /// looks that has lost its power.
    pub fn abandon(&self) {
        std::mem::take(&mut self.shared.rules.lock().abandoned).cancel();
    }

    /// Holds everything back until [`resume`](Self::resume), also for new connections.
    pub fn stall(&self) {
        self.shared.is_stalled.send_replace(true);
    }

    /// Also removes the trap.
    pub fn resume(&self) {
        self.shared.rules.lock().trap = None;
        self.shared.is_stalled.send_replace(false);
    }

    /// Strikes once, at the first answer on a connection that has carried `signs` in this order.
    /// A sign may also travel in hexadecimal digits, and may end in a zero byte that stands for the
    /// end of a packet.
    pub fn trap(&self, signs: &[&'static [u8]], blow: Blow) {
        self.shared.rules.lock().trap = Some((signs.to_vec(), blow));
    }

    pub fn has_trap(&self) -> bool {
        self.shared.rules.lock().trap.is_some()
    }

    pub fn throttle(&self, bytes_per_second: u32) {
        self.shared.rules.lock().bytes_per_second = Some(bytes_per_second);
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        connections.spawn(serve(client, shared.clone()));
    }
}

async fn serve(mut client: TcpStream, shared: Arc<Shared>) -> io::Result<()> {
    let (target, cut, abandoned) = {
        let rules = shared.rules.lock();
        (rules.target, rules.cut.clone(), rules.abandoned.clone())
    };
    let socket = TcpSocket::new_v4()?;
    socket.set_recv_buffer_size(BUFFER_BYTES)?;
    let mut server = socket.connect(target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let signs_seen = Mutex::new(0);
    tokio::select! {
        biased;
        () = abandoned.cancelled() => {}
        () = cut.cancelled() => return Ok(()),
        end = shared.pass_on(from_client, to_server, &signs_seen, false) => return end,
        end = shared.pass_on(from_server, to_client, &signs_seen, true) => return end,
    }
    drop(server);
    io::copy(&mut client, &mut io::sink()).await.map(drop)
}

impl Shared {
    async fn pass_on(
        &self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
        signs_seen: &Mutex<usize>,
        is_answer: bool,
    ) -> io::Result<()> {
        let (mut buffer, mut is_stalled) =
            (vec![0; BUFFER_BYTES as usize], self.is_stalled.subscribe());
        loop {
            let length = from.read(&mut buffer).await.unwrap_or(0);
            let chunk = &buffer[..length];
            let blow = self.spring(chunk, &mut signs_seen.lock(), is_answer);
            match blow {
                Some(Blow::Cut) => return Ok(()),
                Some(Blow::Stall) => _ = self.is_stalled.send_replace(true),
                Some(Blow::Lag(lag) | Blow::LagRequest(lag)) => tokio::time::sleep(lag).await,
                None => {}
            }
            is_stalled.wait_for(|is_stalled| !is_stalled).await.map_err(io::Error::other)?;
            if chunk.is_empty() {
                return Ok(());
            }
            let rate = self.rules.lock().bytes_per_second;
            if let Some(rate) = rate {
                tokio::time::sleep(Duration::from_secs(length as u64) / rate).await;
            }
            to.write_all(chunk).await?;
        }
    }

    fn spring(&self, chunk: &[u8], seen: &mut usize, is_answer: bool) -> Option<Blow> {
        let trap = &mut self.rules.lock().trap;
        let Some((signs, blow)) = trap else {
            *seen = 0;
            return None;
        };
        let chunk = [chunk, b"\0"].concat();
        let has = |sign: &[u8]| chunk.windows(sign.len()).any(|part| part == sign);
        let is_here = |sign: &&[u8]| has(sign) || has(hex::encode(sign).as_bytes());
        *seen += signs.iter().skip(*seen).take_while(|sign| is_here(sign)).count();
        let is_sprung = *seen >= signs.len() && is_answer != matches!(blow, Blow::LagRequest(_));
        if is_sprung && let Blow::Lag(_) | Blow::LagRequest(_) = blow {
            *seen = 0;
            return Some(*blow);
        }
        trap.take_if(|_| is_sprung).map(|(_, blow)| blow)
    }
}
