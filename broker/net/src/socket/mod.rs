//! WebSockets, and what they all share: a limit on their number, a memory budget, and shutdown.

mod close_reason;
mod meter;
mod reader;
mod upgrade;
mod writer;

use std::sync::Arc;

use axum::response::Response;
use futures::StreamExt;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rowmq_api::{Code, Problem, limits};
use tokio::sync::Semaphore;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::meter::{Meter, Metered, Socket};

pub use self::{
    close_reason::CloseReason,
    reader::{DisconnectSignal, Reader},
    upgrade::Upgrade,
    writer::Writer,
};

/// The size of the read and write buffers. The library's default of 128 KiB is too much for
/// thousands of idle connections.
const BUFFER_BYTES: usize = 8 << 10;
const MAX_SOCKETS: usize = 16_384;
/// The budget for large frames that have partly arrived.
const FRAME_BUDGET_BYTES: usize = 128 << 20;

/// Tracks the open WebSockets. An upgraded connection outlives its request, so the server no longer
/// counts it.
#[derive(Clone)]
pub struct Sockets {
    slots: Arc<Semaphore>,
    budget: Arc<Semaphore>,
    open: TaskTracker,
    stopping: CancellationToken,
}

impl Sockets {
    pub(crate) fn new(stopping: CancellationToken) -> Self {
        let slots = Arc::new(Semaphore::new(MAX_SOCKETS));
        let budget = Arc::new(Semaphore::new(FRAME_BUDGET_BYTES));
        Self { slots, budget, open: TaskTracker::new(), stopping }
    }

    /// Waits until every WebSocket has closed.
    pub async fn wait_until_closed(&self) {
        self.open.close();
        self.open.wait().await;
    }

    /// Returns the response that upgrades the connection, and spawns a task that runs `serve` on
    /// the WebSocket.
    pub fn accept<Serving: Future<Output = ()> + Send>(
        &self,
        upgrade: Upgrade,
        serve: impl FnOnce(Reader, Writer) -> Serving + Send + 'static,
    ) -> Result<Response, Problem> {
        if self.stopping.is_cancelled() {
            return Err(Problem::new(Code::Unavailable, "the broker is stopping"));
        }
        let Sockets { slots, budget, open, .. } = self.clone();
        let full = |_| Problem::new(Code::Overloaded, "the broker has too many WebSockets open");
        let slot = slots.try_acquire_owned().map_err(full)?;
        open.spawn(async move {
            if let Ok(connection) = upgrade.connection.await {
                let (reader, writer) = split(connection, budget).await;
                serve(reader, writer).await;
            }
            drop(slot);
        });
        Ok(upgrade.response)
    }
}

async fn split(connection: Upgraded, budget: Arc<Semaphore>) -> (Reader, Writer) {
    let limit = Some(limits::REQUEST_BYTES);
    let config = WebSocketConfig::default()
        .read_buffer_size(BUFFER_BYTES)
        .write_buffer_size(BUFFER_BYTES)
        .max_frame_size(limit)
        .max_message_size(limit);
    let meter = Arc::<Mutex<Meter>>::default();
    let io = Metered { io: TokioIo::new(connection), meter: meter.clone() };
    let (sink, frames) = Socket::from_raw_socket(io, Role::Server, Some(config)).await.split();
    (Reader::new(frames, meter, budget), Writer(sink))
}
