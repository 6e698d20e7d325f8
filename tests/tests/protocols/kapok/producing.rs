//! A producer's WebSocket.

use std::time::Instant;

use rowmq_tests::{on_postgres, on_sqlite};

use super::*;

on_postgres!(a_producer_is_held_and_not_dropped_while_the_database_is_away);
on_sqlite!(what_was_confirmed_survives_a_crash_in_order);

async fn what_was_confirmed_survives_a_crash_in_order(dialect: Dialect) {
    let (mut rig, _, group) = start(dialect, json!({})).await;
    let mut socket = producer(&rig.broker, "orders", SECRET).await;
    socket.send_all((0..300).map(message)).await;
    for _ in 0..300 {
        assert_eq!(socket.text().await, "ok");
    }
    rig.broker.restart().await;
    assert_eq!(texts(&group.consume(300).await, "body"), strings(0..300));
}

async fn a_producer_is_held_and_not_dropped_while_the_database_is_away(dialect: Dialect) {
    let mut rig = start_on(Database::private(dialect).await).await;
    let group = rig.add_group("orders", json!({})).await;
    let token = rig.http().put("/v1/tokens/shop", json!({"publish": ["orders"]})).await.ok();
    rig.database.stop();
    // A failed handshake would make the real client exit.
    let mut socket = producer(&rig.broker, "orders", text(&token["token"])).await;
    let mut stranger = producer(&rig.broker, "orders", "wrong").await;
    socket.send(message("kept")).await;
    stranger.send(message("refused")).await;
    socket.assert_nothing_comes().await;

    rig.database.restart().await;
    assert_eq!(socket.text().await, "ok");
    assert_eq!(stranger.next().await, Err(Some(1008)));
    assert_eq!(texts(&group.consume(1).await, "body"), ["kept"]);
    group.assert_drained().await;
}

#[tokio::test]
async fn a_producer_that_does_not_read_is_not_held_up_and_is_owed_every_confirmation() {
    const COUNT: u64 = 60_000;
    let (rig, _, group) = start(Dialect::Sqlite, json!({})).await;
    let mut socket = producer(&rig.broker, "orders", SECRET).await;
    socket.send_all((0..COUNT).map(message)).await;
    eventually_eq("ready", COUNT, async || group.counts().await.ready).await;
    for _ in 0..COUNT {
        assert_eq!(socket.text().await, "ok");
    }
    socket.assert_nothing_comes().await;
}

#[tokio::test]
async fn a_bad_message_closes_the_connection_after_those_before_it() {
    let (rig, topic, group) = start(Dialect::Sqlite, json!({})).await;
    topic.put(json!({"maxMessageBytes": 10})).await.ok();
    for bad in [json!({"MessageData": 1}), message("far too long")] {
        let mut socket = producer(&rig.broker, "orders", SECRET).await;
        socket.send_all([message("a"), message("b"), bad, message("c")]).await;
        assert_eq!([socket.text().await, socket.text().await], ["ok", "ok"]);
        assert_eq!(socket.next().await, Err(Some(1008)));
        assert_eq!(texts(&group.consume(2).await, "body"), ["a", "b"]);
    }
    group.assert_drained().await;
}

#[tokio::test]
async fn a_delay_is_kept() {
    let (rig, ..) = start(Dialect::Sqlite, json!({})).await;
    let (mut socket, started) = (producer(&rig.broker, "orders", SECRET).await, Instant::now());
    socket.send(json!({"MessageData": "later", "DelayTime": 1})).await;
    assert_eq!(consumer(&rig.broker, "c1").await.consume(1).await, ["later"]);
    assert!(started.elapsed().as_secs() >= 1);
}
