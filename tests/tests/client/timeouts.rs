//! A message's time runs from its receive, whether it is being handled or waits to be.

use std::time::{Duration, Instant};

use rowmq_api::Message;
use rowmq_tests::{eventually, eventually_eq};
use serde_json::json;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::fixture::{Fixture, Running, attempts, keyed, numbers, text, texts};

#[tokio::test]
async fn a_handler_is_cancelled_at_its_timeout() {
    let fixture = Fixture::new(json!({"timeout": "1h"})).await;
    let (dropped, began) = (CancellationToken::new(), Instant::now());
    fixture.publish([Message::new("hangs").timeout(Duration::from_secs(1)).max_attempts(1)]).await;
    let signal = dropped.clone();
    let running = Running::start(fixture.client.consumer("g").concurrency(1), move |message| {
        let guard = signal.clone().drop_guard();
        async move {
            if text(&message) == "hangs" {
                std::future::pending::<()>().await;
            }
            guard.disarm();
            Ok(())
        }
    });
    eventually("the handler is dropped", async || dropped.is_cancelled()).await;
    assert!(began.elapsed() >= Duration::from_millis(900));

    fixture.publish(["next"]).await;
    fixture.drained().await;
    assert_eq!(attempts(&running.stop().await), ["hangs#1", "next#1"]);
    // On a busy machine, the broker's own verdict may come first.
    let reason = fixture.dead_letters().await.remove(0).reason.unwrap();
    assert!(["the handler timed out after 1s", "the attempt timed out"].contains(&&*reason));
}

#[tokio::test]
async fn a_message_that_cannot_start_soon_is_given_back_at_no_cost() {
    for mode in ["Parallel", "Ordered"] {
        let fixture = Fixture::new(json!({"mode": mode})).await;
        let timed = ["a2", "a3"].map(|body| keyed(body).timeout(Duration::from_secs(20)));
        fixture.publish([keyed("a1")].into_iter().chain(timed)).await;
        let gate = CancellationToken::new();
        let running = Running::gated(fixture.client.consumer("g").concurrency(1).batch(3), &gate);
        running.has_started(1).await;
        eventually_eq("what is in flight", 1, async || fixture.counts().await.in_flight).await;

        gate.cancel();
        fixture.drained().await;
        assert_eq!(attempts(&running.stop().await), ["a1#1", "a2#1", "a3#1"]);
    }
}

/// Each release uses up a delivery. Taking all six again and again would need 21.
#[tokio::test]
async fn slow_handlers_with_timeouts_do_not_squander_a_rate_limit() {
    let limit = json!({"messages": 16, "per": "30d"});
    let fixture =
        Fixture::new(json!({"mode": "Serial", "timeout": "5s", "rateLimit": limit})).await;
    fixture.publish(numbers(6)).await;
    let running = Running::start(fixture.client.consumer("g").batch(6), async |_| {
        sleep(Duration::from_millis(600)).await;
        Ok(())
    });
    fixture.drained().await;
    let mut handled = texts(&running.stop().await);
    handled.dedup();
    assert_eq!(handled, numbers(6));
}
