//! Draining on SIGTERM.

use nix::sys::signal::Signal;
use rowmq_tests::{Dialect, eventually, on_each_database, on_sqlite};
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::rig::*;

on_sqlite!(a_running_request_finishes_after_readiness_is_withdrawn);
on_each_database!(waiting_polls_are_answered_and_leases_are_kept);

async fn waiting_polls_are_answered_and_leases_are_kept(dialect: Dialect) {
    let (mut rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..1)).await;
    let held = group.take(1).await;
    let waiters = [group.start_waiting("c1").await, group.start_waiting("c2").await];

    assert_eq!(rig.broker.terminate().await.code(), Some(0));
    for waiter in waiters {
        assert_eq!(waiter.await.unwrap().ok()["messages"], json!([]));
    }
    rig.broker.restart().await;
    group.ack(&held).await;
    group.assert_drained().await;
}

async fn a_running_request_finishes_after_readiness_is_withdrawn(dialect: Dialect) {
    let (mut rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let (address, body) = (rig.broker.url().trim_start_matches("http://"), r#"{"body":7}"#);
    let mut socket = BufReader::new(TcpStream::connect(address).await.unwrap());
    let head = format!(
        "POST /v1/topics/orders/messages HTTP/1.1\r\nHost: {address}\r\nContent-Length: {}\r\n\
         Expect: 100-continue\r\nConnection: close\r\n\r\n",
        body.len()
    );
    socket.write_all(head.as_bytes()).await.unwrap();
    // This interim answer shows that the broker has begun to read the body.
    let mut answer = String::new();
    socket.read_line(&mut answer).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 100"), "{answer}");

    rig.broker.signal(Signal::SIGTERM);
    eventually("readiness is withdrawn", async || !rig.http().is_up("/readyz").await).await;
    socket.write_all(body.as_bytes()).await.unwrap();
    socket.read_to_string(&mut answer).await.unwrap();
    assert!(answer.contains("HTTP/1.1 200"), "{answer}");
    assert_eq!(rig.broker.wait().await.code(), Some(0));

    rig.broker.restart().await;
    assert_eq!(numbers(&group.take(1).await), [7]);
}
