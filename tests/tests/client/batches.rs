//! Handlers that take several messages at once.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use rowmq_api::{Delivery, Message, MessageId};
use rowmq_client::{BatchFailure, Consumer, Error, Failure};
use rowmq_tests::{Dialect, eventually_eq, on_sqlite};
use serde_json::json;
use tokio_util::task::AbortOnDropHandle;

use crate::fixture::{Fixture, attempts, keyed, numbers, text};

on_sqlite!(failing_batches_keep_every_key_in_order);

const HOUR: Duration = Duration::from_secs(3600);

/// A consumer at work, which notes each batch as `body#attempt body#attempt`.
struct Batching {
    seen: Arc<Mutex<Vec<String>>>,
    _task: AbortOnDropHandle<Result<(), Error>>,
}

impl Batching {
    fn start(
        consumer: Consumer,
        (size, within): (usize, Duration),
        handler: impl Fn(&[Delivery]) -> Result<(), BatchFailure> + Send + Sync + 'static,
    ) -> Self {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let log = seen.clone();
        let run = consumer.run_batches(size, within, move |batch| {
            log.lock().unwrap().push(attempts(&batch).join(" "));
            std::future::ready(handler(&batch))
        });
        Self { seen, _task: AbortOnDropHandle::new(tokio::spawn(run)) }
    }

    fn seen(&self) -> Vec<String> {
        self.seen.lock().unwrap().clone()
    }
}

#[tokio::test]
async fn a_batch_fills_over_several_receives() {
    let fixture = Fixture::new(json!({})).await;
    let batching = Batching::start(fixture.client.consumer("g"), (3, HOUR), |_| Ok(()));
    for (body, held) in [("a", 1), ("b", 2)] {
        fixture.publish([body]).await;
        eventually_eq("what is in flight", held, async || fixture.counts().await.in_flight).await;
    }
    fixture.publish(["c", "d"]).await;
    eventually_eq("the backlog", 1, async || fixture.counts().await.backlog).await;
    assert_eq!(batching.seen(), ["a#1 b#1 c#1"]);
}

#[tokio::test]
async fn a_short_batch_starts_when_its_time_is_up() {
    let fixture = Fixture::new(json!({})).await;
    fixture.publish(["a", "b"]).await;
    let (began, within) = (Instant::now(), Duration::from_millis(400));
    let batching = Batching::start(fixture.client.consumer("g"), (100, within), |_| Ok(()));
    fixture.drained().await;
    assert!(began.elapsed() >= within);
    assert_eq!(batching.seen(), ["a#1 b#1"]);
}

#[tokio::test]
async fn a_partial_failure_repeats_only_the_failed_and_those_behind_them() {
    let fixture = Fixture::new(json!({"mode": "Ordered"})).await;
    fixture.publish(["a1", "b1", "c1", "a2", "b2", "c2", "a3"].map(keyed)).await;
    let batching = Batching::start(fixture.client.consumer("g"), (7, Duration::ZERO), |batch| {
        Err(BatchFailure::only(batch.iter().filter_map(|one| match (&*text(one), one.attempt) {
            ("a2", 1) => Some((one.id, Failure::retry("not yet"))),
            ("b1", _) => Some((one.id, Failure::dead("never"))),
            _ => None,
        })))
    });
    fixture.drained().await;
    assert_eq!(batching.seen(), ["a1#1 b1#1 c1#1 a2#1 b2#1 c2#1 a3#1", "a2#2 a3#1"]);
    assert_eq!(fixture.dead_letters().await[0].reason.as_deref(), Some("never"));
}

#[tokio::test]
async fn a_panic_or_a_foreign_id_fails_the_whole_batch() {
    let fixture = Fixture::new(json!({"retry": {"maxAttempts": 1}})).await;
    fixture.publish(numbers(4)).await;
    let _batching = Batching::start(fixture.client.consumer("g"), (2, HOUR), |batch| {
        assert!(text(&batch[0]) != "0", "unlucky");
        Err(BatchFailure::only([(MessageId(1), Failure::dead("mistaken"))]))
    });
    fixture.drained().await;
    let reasons: Vec<_> =
        fixture.dead_letters().await.into_iter().flat_map(|it| it.reason).collect();
    let count = |part| reasons.iter().filter(|reason| reason.contains(part)).count();
    assert_eq!((count("unlucky"), count("not in its batch")), (2, 2), "{reasons:?}");

    let empty = fixture.client.consumer("g").run_batches(0, HOUR, async |_| Ok(())).await;
    assert_eq!(empty.unwrap_err().to_string(), "size: must be from 1 to 10000");
}

async fn failing_batches_keep_every_key_in_order(dialect: Dialect) {
    let fixture = Fixture::on(dialect, json!({"mode": "Ordered"})).await;
    fixture.publish((0..400).map(|n| Message::new(n.to_string()).key((n % 10).to_string()))).await;
    let done = Arc::new(Mutex::new(HashMap::<u32, Vec<u32>>::new()));
    let _consumers = [(5, 40), (30, 7)].map(|(size, receive)| {
        let (done, consumer) = (done.clone(), fixture.client.consumer("g").batch(receive));
        Batching::start(consumer, (size, Duration::from_millis(5)), move |batch| {
            let mut failed = HashMap::new();
            for message in batch {
                let number: u32 = message.body.parse()?;
                if number.is_multiple_of(13) && message.attempt == 1 {
                    failed.entry(number % 10).or_insert((message.id, Failure::retry("unlucky")));
                } else if !failed.contains_key(&(number % 10)) {
                    done.lock().unwrap().entry(number % 10).or_default().push(number);
                }
            }
            Err(BatchFailure::only(failed.into_values()))
        })
    });
    fixture.drained().await;
    let expected = (0..10).map(|key| (key, (key..400).step_by(10).collect()));
    assert_eq!(*done.lock().unwrap(), expected.collect());
}
