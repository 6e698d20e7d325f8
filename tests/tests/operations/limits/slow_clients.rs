//! Clients that stall are given up.

use rowmq_tests::{Broker, Dialect, eventually};
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::{post, send_raw, status};
use crate::rig::*;

#[tokio::test]
async fn a_connection_without_a_whole_request_is_closed() {
    let mut rig = Rig::start(Dialect::Sqlite).await;
    rig.broker.kill();
    let broker = Broker::on(&rig.database).flag("--idle-timeout", "500ms").start().await;
    for start in ["", "GET /healthz HTTP/1.1\r\nhost: loc"] {
        assert_eq!(status(&mut send_raw(&broker, start).await).await, None);
    }
}

#[tokio::test]
async fn a_body_that_stalls_and_an_answer_that_is_not_read_time_out() {
    let mut rig = Rig::start(Dialect::Sqlite).await;
    let (topic, group) = rig.declare(json!({"maxMessageBytes": 4 << 20}), json!({})).await;
    topic.publish(["a", "b"].map(|letter| json!({"body": letter.repeat(4_000_000)}))).await;
    rig.broker.kill();
    let broker = Broker::on(&rig.database).flag("--client-timeout", "2s").start().await;

    let mut sender = send_raw(&broker, post("/v1/topics/orders/messages", 99, "{")).await;
    let mut reader = send_raw(&broker, post(&group.path("/receive"), 9, r#"{"max":2}"#)).await;
    assert_eq!(status(&mut sender).await, Some(408));
    assert_eq!(status(&mut reader).await, Some(200));
    eventually("the broker hangs up", async || reader.write_all(b"\r\n").await.is_err()).await;
}
