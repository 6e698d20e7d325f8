//! What all WebSockets share: their number, their memory, and their end when the broker stops.

mod halves;
mod meter;
mod upgrade;

use std::sync::Arc;

use axum::response::Response;
use rowmq_api::{Code, Problem};
use tokio::sync::Semaphore;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use self::{
    halves::{End, Presence, Reader, Writer},
    upgrade::Upgrade,
};

const SOCKETS: usize = 16_384;
/// The bytes of large frames that may be on their way in.
const ARRIVING_BYTES: usize = 128 << 20;

/// An upgraded connection outlives its request, so the server no longer counts it.
#[derive(Clone)]
pub struct Sockets {
    places: Arc<Semaphore>,
    room: Arc<Semaphore>,
    open: TaskTracker,
    stopping: CancellationToken,
}

impl Sockets {
    pub(crate) fn new(stopping: CancellationToken) -> Self {
        let [places, room] = [SOCKETS, ARRIVING_BYTES].map(|count| Semaphore::new(count).into());
        Self { places, room, open: TaskTracker::new(), stopping }
    }

    /// Waits until every conversation has ended.
    pub async fn ended(&self) {
        self.open.close();
        self.open.wait().await;
    }

    /// The answer that upgrades the connection, on which `converse` then runs.
    pub fn accept<Conversation: Future<Output = ()> + Send>(
        &self,
        upgrade: Upgrade,
        converse: impl FnOnce(Reader, Writer) -> Conversation + Send + 'static,
    ) -> Result<Response, Problem> {
        if self.stopping.is_cancelled() {
            return Err(Problem::new(Code::Unavailable, "the broker is stopping"));
        }
        let Sockets { places, room, open, .. } = self.clone();
        let full = |_| Problem::new(Code::Overloaded, "the broker has too many WebSockets open");
        let place = places.try_acquire_owned().map_err(full)?;
        open.spawn(async move {
            if let Ok(connection) = upgrade.connection.await {
                let (reader, writer) = halves::split(connection, room).await;
                converse(reader, writer).await;
            }
            drop(place);
        });
        Ok(upgrade.answer)
    }
}
