//! KapokMQ's protocol.
//!
//! | Module | Job |
//! |---|---|
//! | `wire` | The frames |
//! | `handshake` | Opening a WebSocket and asking for the secret |
//! | `produce`, `consume` | What follows on each kind of WebSocket |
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

const RETRY_TIME: Duration = Duration::from_millis(500);
/// Proxies close a connection that is silent, some after 15 s.
const PING_TIME: Duration = Duration::from_secs(10);

pub(crate) fn router(app: &Arc<App>) -> Router<Arc<App>> {
    // The body is within the broker's own limit by the time it is taken apart.
    let mut forms = Router::new()
        .route("/Producer/Send", post(forms::send).layer(DefaultBodyLimit::disable()))
        .route("/Registry/GetNodes", post(forms::nodes));
    if let Some(cors) = app.net.origins.layer() {
        forms = forms.layer(cors);
    }
    let consume = get(consume::open).layer(Extension(consume::StrayAcks::new()));
    forms
        .route("/Producers/Conn/{topic}/{id}", get(produce::open))
        .route("/Consumers/Conn/{topic}/{id}", consume)
}

/// The protocol cannot tell a client to try again, so the broker does that until it stops.
fn retry_policy(app: &App) -> RetryPolicy<'_> {
    let until = RetryUntil::Cancelled(&app.net.closing);
    RetryPolicy { pause: RETRY_TIME, until, after_unknown_outcome: true }
}

/// Keeps an idle WebSocket open. No answer is awaited, as many producers never read.
struct Pings(Interval);

impl Pings {
    fn new() -> Self {
        let mut times = interval_at(Instant::now() + PING_TIME, PING_TIME);
        times.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self(times)
    }

    /// Pings until `waiting` completes. A broken connection is left to the reader to notice.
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
