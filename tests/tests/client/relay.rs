//! A TCP relay in front of a real broker, which counts requests and can lose answers.

use std::sync::{Arc, Mutex};

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

#[derive(Default)]
struct State {
    /// Such as `POST /v1/groups/g/ack HTTP/1.1`.
    requests: Vec<String>,
    /// The start of the latest request.
    latest: String,
    /// Part of a request's first line, and how many more answers to such requests get lost.
    losing: (&'static str, usize),
    /// Given instead of the broker's answers.
    canned: Option<String>,
}

/// Dropping it closes its port and cuts its connections.
pub struct Relay {
    pub url: String,
    state: Arc<Mutex<State>>,
    _task: AbortOnDropHandle<()>,
}

impl Relay {
    pub async fn to(url: &str) -> Self {
        let target = url.trim_start_matches("http://").to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::default());
        let shared = state.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(forward(client, target.clone(), shared.clone()));
            }
        });
        Self { url, state, _task: AbortOnDropHandle::new(task) }
    }

    /// How many requests had `part` in their first line.
    pub fn count(&self, part: &str) -> usize {
        self.state.lock().unwrap().requests.iter().filter(|line| line.contains(part)).count()
    }

    /// A header of the latest request.
    pub fn header(&self, name: &str) -> Option<String> {
        let state = self.state.lock().unwrap();
        state
            .latest
            .lines()
            .find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(": ")?.into()))
    }

    /// Lets the broker carry out such requests, then hangs up instead of passing the answer on.
    pub fn lose_answers(&self, part: &'static str, count: usize) {
        self.state.lock().unwrap().losing = (part, count);
    }

    /// Answers 503 to everything, or passes requests on again.
    pub fn set_down(&self, is_down: bool) {
        if is_down {
            self.answer_with("503 Service Unavailable\r\nconnection: close");
        } else {
            self.state.lock().unwrap().canned = None;
        }
    }

    /// Answers as a proxy might, without asking the broker.
    pub fn answer_with(&self, status_and_headers: &str) {
        let answer = format!("HTTP/1.1 {status_and_headers}\r\ncontent-length: 0\r\n\r\n");
        self.state.lock().unwrap().canned = Some(answer);
    }
}

async fn forward(
    mut client: TcpStream,
    target: String,
    state: Arc<Mutex<State>>,
) -> io::Result<()> {
    let mut broker = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    broker.set_nodelay(true)?;
    let (mut up, mut down, mut lose) = (vec![0; 1 << 16], vec![0; 1 << 16], false);
    loop {
        tokio::select! {
            read = client.read(&mut up) => {
                let chunk = &up[..read?];
                if chunk.is_empty() {
                    return Ok(());
                }
                let canned = {
                    let mut state = state.lock().unwrap();
                    lose |= state.note(chunk);
                    state.canned.clone()
                };
                match canned {
                    Some(answer) => client.write_all(answer.as_bytes()).await?,
                    None => broker.write_all(chunk).await?,
                }
            }
            read = broker.read(&mut down) => match read? {
                length if length == 0 || lose => return Ok(()),
                length => client.write_all(&down[..length]).await?,
            },
        }
    }
}

impl State {
    /// Records the request that `chunk` begins, if any, and tells whether to lose its answer.
    fn note(&mut self, chunk: &[u8]) -> bool {
        let line = chunk.split(|byte| *byte == b'\r').next().unwrap_or_default();
        if !line.ends_with(b" HTTP/1.1") {
            return false;
        }
        let line = String::from_utf8_lossy(line).into_owned();
        let (part, left) = &mut self.losing;
        let lose = *left > 0 && line.contains(*part);
        *left -= usize::from(lose);
        self.requests.push(line);
        self.latest = String::from_utf8_lossy(chunk).into_owned();
        lose
    }
}
