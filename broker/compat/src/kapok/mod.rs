//! KapokMQ's protocol.
//!
//! | Module | Job |
//! |---|---|
//! | `wire` | The frames |
//! | `handshake` | Opening a WebSocket and asking for the secret |
//! | `produce`, `consume` | A producer's and a consumer's WebSocket, after the handshake |
//! | `forms` | The two plain HTTP routes |

mod consume;
mod forms;
mod handshake;
mod produce;
mod wire;

use std::{sync::Arc, time::Duration};

use axum::{
    Extension, Router,
    extract::DefaultBodyLimit,
    routing::{get, post},
};
use rowmq_net::socket::Writer;
use rowmq_service::{RetryPolicy, RetryUntil};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};

use crate::app::App;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// Proxies close an idle connection, some after 15 s.
const PING_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) fn router(app: &Arc<App>) -> Router<Arc<App>> {
    // axum's body limit is off, because `body::read` has applied the broker's own limit before the
    // form is parsed.
    let mut forms = Router::new()
        .route("/Producer/Send", post(forms::send).layer(DefaultBodyLimit::disable()))
        .route("/Registry/GetNodes", post(forms::nodes));
    if let Some(cors) = app.net.origins.cors_layer() {
        forms = forms.layer(cors);
    }
    let consume = get(consume::open).layer(Extension(consume::ForeignAcks::new()));
    forms
        .route("/Producers/Conn/{topic}/{id}", get(produce::open))
        .route("/Consumers/Conn/{topic}/{id}", consume)
}

/// The protocol cannot tell a client to retry, so the broker retries by itself until it stops.
fn retry_policy(app: &App) -> RetryPolicy<'_> {
    let until = RetryUntil::Cancelled(&app.net.closing);
    RetryPolicy { pause: RETRY_INTERVAL, until, after_unknown_outcome: true }
}

/// Keeps an idle WebSocket open. It does not wait for pongs, because many producers never read.
struct KeepAlive(Interval);

impl KeepAlive {
    fn new() -> Self {
        let mut interval = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
        interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self(interval)
    }

    /// Pings until `waiting` completes. A failed ping is ignored, because the reader detects a
    /// broken connection.
    async fn during<T>(&mut self, writer: &mut Writer, waiting: impl Future<Output = T>) -> T {
        let pinging = async {
            loop {
                self.0.tick().await;
                let _ = writer.ping().await;
            }
        };
        tokio::select! {
            biased;
            outcome = waiting => outcome,
            never = pinging => never,
        }
    }
}
