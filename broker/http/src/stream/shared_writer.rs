//! The writing half of a stream, which its tasks share.

use std::{sync::Arc, time::Duration};

use rowmq_api::stream::Event;
use rowmq_net::{
    Context, ResponseBudget,
    socket::{CloseReason, Writer},
};
use tokio::{sync::Mutex, time::timeout};
use tokio_util::sync::CancellationToken;

/// Has no queue: each task waits until its own frames are written. The mutex is an async one,
/// because it is held during the write.
#[derive(Clone)]
pub(super) struct SharedWriter {
    writer: Arc<Mutex<Writer>>,
    response_budget: ResponseBudget,
    /// A client that does not read one write within this time is disconnected.
    write_timeout: Duration,
    stalled: CancellationToken,
}

impl SharedWriter {
    pub fn new(writer: Writer, net: &Context) -> Self {
        let response_budget = net.response_budget.clone();
        let write_timeout = net.client_timeout;
        Self {
            writer: Arc::new(Mutex::new(writer)),
            response_budget,
            write_timeout,
            stalled: Default::default(),
        }
    }

    pub async fn send(&self, events: &[Event]) {
        let frames: Vec<_> = events.iter().flat_map(serde_json::to_string).collect();
        if !frames.is_empty() {
            let _reservation = self.response_budget.reserve(frames.iter().map(String::len).sum());
            self.write(async { self.writer.lock().await.send(frames).await }).await;
        }
    }

    pub async fn ping(&self) {
        self.write(async { self.writer.lock().await.ping().await }).await;
    }

    async fn write(&self, writing: impl Future<Output = Result<(), CloseReason>>) {
        let written = self.stalled.run_until_cancelled(timeout(self.write_timeout, writing)).await;
        if let Some(Err(_)) = written {
            self.stalled.cancel();
        }
    }

    /// Completes when a write has timed out.
    pub async fn stalled(&self) {
        self.stalled.cancelled().await;
    }

    pub async fn close(&self, close_reason: &CloseReason) {
        self.writer.lock().await.close(close_reason).await;
    }
}
