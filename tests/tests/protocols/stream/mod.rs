//! The WebSocket at `/v1/stream`.

mod ending;
mod flow;
mod guards;
mod order;

use rowmq_tests::Broker;
use serde_json::{Value, json};

use crate::rig::*;

async fn open(broker: &Broker) -> Socket {
    Socket::open(broker, "/v1/stream", &[]).await.unwrap()
}

/// Sends a frame, and gives its answer, which must be the next frame.
async fn ask(socket: &mut Socket, frame: Value) -> Value {
    socket.send(merged(json!({"id": 7}), frame)).await;
    let answer = socket.json().await;
    assert_eq!(answer["id"], 7, "{answer}");
    answer
}

/// A new connection that has subscribed to `billing`.
async fn subscribed(broker: &Broker, terms: Value) -> Socket {
    let mut socket = open(broker).await;
    let answer = ask(&mut socket, json!({"group": "billing", "subscribe": terms})).await;
    assert_eq!(answer["result"], json!({}), "{answer}");
    socket
}

/// Exactly `count` pushed messages.
async fn pushed(socket: &mut Socket, count: usize) -> Vec<Value> {
    let mut messages = Vec::new();
    while messages.len() < count {
        messages.extend(list(socket.json().await, "messages"));
    }
    assert_eq!(messages.len(), count);
    messages
}

/// A frame that settles `messages` of `billing`.
fn settling(verb: &str, messages: &[Value], options: Value) -> Value {
    json!({"group": "billing", verb: merged(json!({"receipts": texts(messages, "receipt")}), options)})
}
