//! Connections on which nothing happens.

use super::*;

#[tokio::test]
async fn idle_connections_are_pinged_and_go_on_working() {
    let (rig, _, group) = start(Dialect::Sqlite, json!({})).await;
    let mut producer = producer(&rig.broker, "orders", SECRET).await;
    let mut consumer = consumer(&rig.broker, "c1").await;
    tokio::join!(producer.wait_for_ping(), consumer.0.wait_for_ping());

    producer.send(message("later")).await;
    assert_eq!(producer.text().await, "ok");
    assert_eq!(consumer.consume(1).await, ["later"]);
    wait_until_drained(&group).await;
}
