//! A small client of KapokMQ's protocol.

use rowmq_tests::Broker;
use serde_json::{Value, json};

use crate::rig::{Socket, text};

/// `kind` is `Producers` or `Consumers`. Gives the socket, and the broker's verdict on the secret.
pub async fn knock(
    broker: &Broker,
    kind: &str,
    topic: &str,
    id: &str,
    secret: &str,
) -> (Socket, String) {
    let mut socket =
        Socket::open(broker, &format!("/{kind}/Conn/{topic}/{id}"), &[]).await.unwrap();
    assert_eq!(socket.text().await, "Please enter the secret key");
    socket.send(secret).await;
    let verdict = socket.text().await;
    (socket, verdict)
}

async fn enter(broker: &Broker, kind: &str, topic: &str, id: &str, secret: &str) -> Socket {
    let (socket, verdict) = knock(broker, kind, topic, id, secret).await;
    assert_eq!(verdict, "Secret key matching succeeded");
    socket
}

pub async fn producer(broker: &Broker, topic: &str, secret: &str) -> Socket {
    enter(broker, "Producers", topic, "p1", secret).await
}

/// A producer's frame.
pub fn message(data: impl ToString) -> Value {
    json!({"MessageData": data.to_string(), "DelayTime": 0})
}

pub struct Consumer(pub Socket);

impl Consumer {
    pub async fn connect(broker: &Broker, topic: &str, id: &str, secret: &str) -> Self {
        Self(enter(broker, "Consumers", topic, id, secret).await)
    }

    pub async fn ack(&mut self, message: &Value) {
        self.0.send(text(&message["MessageCode"])).await;
    }

    /// Handles `count` messages one at a time, as the Go client does, and gives their payloads.
    pub async fn consume(&mut self, count: usize) -> Vec<String> {
        let mut data = Vec::new();
        for _ in 0..count {
            let message = self.0.json().await;
            self.ack(&message).await;
            data.push(text(&message["MessageData"]).to_owned());
        }
        data
    }
}
