//! The writing half of a stream, which its tasks share.

use std::{sync::Arc, time::Duration};

use rowmq_api::stream::Event;
use rowmq_net::{
    Context, Unsent,
    socket::{End, Writer},
};
use tokio::{sync::Mutex, time::timeout};
use tokio_util::sync::CancellationToken;

/// It queues nothing: whoever has something to say waits with it.
#[derive(Clone)]
pub(super) struct Outlet {
    writer: Arc<Mutex<Writer>>,
    unsent: Unsent,
    /// A client that does not take one write in this time is given up.
    patience: Duration,
    stalled: CancellationToken,
}

impl Outlet {
    pub fn new(writer: Writer, net: &Context) -> Self {
        let (unsent, patience) = (net.unsent.clone(), net.client_timeout);
        Self { writer: Arc::new(Mutex::new(writer)), unsent, patience, stalled: Default::default() }
    }

    pub async fn send(&self, events: &[Event]) {
        let frames: Vec<_> = events.iter().flat_map(serde_json::to_string).collect();
        if !frames.is_empty() {
            let _sending = self.unsent.add(frames.iter().map(String::len).sum());
            self.write(async { self.writer.lock().await.send(frames).await }).await;
        }
    }

    pub async fn ping(&self) {
        self.write(async { self.writer.lock().await.ping().await }).await;
    }

    async fn write(&self, writing: impl Future<Output = Result<(), End>>) {
        let written = self.stalled.run_until_cancelled(timeout(self.patience, writing)).await;
        if let Some(Err(_)) = written {
            self.stalled.cancel();
        }
    }

    /// Completes once the client has been given up.
    pub async fn stalled(&self) {
        self.stalled.cancelled().await;
    }

    pub async fn close(&self, end: &End) {
        self.writer.lock().await.close(end).await;
    }
}
