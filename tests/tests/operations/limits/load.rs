//! More than the broker can hold, on its way in and on its way out.

use std::cell::Cell;

use futures::{StreamExt, stream};
use reqwest::Method;
use rowmq_tests::{Broker, Database, Dialect, eventually_eq};
use serde_json::json;

use super::{post, send_raw, status};
use crate::rig::*;

const BODY_BYTES: usize = 4_000_000;

async fn capped() -> (Rig, Topic, Group) {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).flag("--client-timeout", "1h").memory_cap(1536 << 20);
    let rig = Rig { broker: broker.start().await, database };
    let (topic, group) = rig.declare(json!({"maxMessageBytes": BODY_BYTES}), json!({})).await;
    (rig, topic, group)
}

#[tokio::test]
async fn ten_times_what_can_wait_is_refused_with_429() {
    let (rig, _, group) = capped().await;
    let http = rig.http().with_header("content-type", "application/octet-stream");
    let mut other = rig.database.connect().await;
    other.execute("BEGIN IMMEDIATE").await;

    let (confirmed, refused) = (Cell::new(0), Cell::new(0));
    let publish = async |_| {
        // The broker may answer and hang up while the client is still sending.
        let answer =
            http.try_send(Method::POST, "/v1/topics/orders/raw", vec![0; BODY_BYTES]).await;
        match answer {
            Ok(answer) if answer.status == 200 => confirmed.set(confirmed.get() + 1),
            Ok(answer) if answer.status == 503 => _ = answer.refused(503, "unavailable"),
            Ok(answer) => {
                answer.refused(429, "overloaded");
                refused.set(refused.get() + 1);
            }
            Err(_) => {}
        }
    };
    let mut flood = stream::iter(0..640).map(publish).buffer_unordered(100);
    flood.by_ref().take(540).count().await;
    other.execute("ROLLBACK").await;
    flood.count().await;

    assert!(refused.get() > 0);
    assert_eq!(group.counts().await.ready, confirmed.get());
    rig.topic("orders").publish(numbered(0..1)).await;
}

#[tokio::test]
async fn unread_answers_keep_out_large_ones_and_nothing_else() {
    let (rig, topic, group) = capped().await;
    topic.publish(["a", "b"].map(|letter| json!({"body": letter.repeat(BODY_BYTES)}))).await;
    let mut unread = Vec::new();
    let last = loop {
        let group = rig.add_group(&format!("slow-{}", unread.len()), json!({})).await;
        let mut stream =
            send_raw(&rig.broker, post(&group.path("/receive"), 9, r#"{"max":2}"#)).await;
        if status(&mut stream).await != Some(200) {
            break group;
        }
        unread.push(stream);
        assert!(unread.len() < 80, "there is no limit");
    };

    group.post("receive", json!({})).await.refused(429, "overloaded");
    rig.http().get("/v1/messages?topic=orders").await.refused(429, "overloaded");
    assert_eq!(last.counts().await, Counts { ready: 2, ..Counts::NONE });
    rig.topic("small").publish(numbered(0..1)).await;
    rig.add_group("small", json!({"subscriptions": [{"topic": "small"}]})).await.consume(1).await;

    drop(unread);
    eventually_eq("a search", 200, async || rig.http().get("/v1/messages?limit=1").await.status)
        .await;
    assert_eq!(integers(&last.take(2).await, "attempt"), [1, 1]);
}
