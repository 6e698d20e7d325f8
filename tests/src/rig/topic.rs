use crate::{Answer, Broker, Http};
use reqwest::Method;
use serde_json::{Value, json};

use super::{list, text};

/// The routes of one topic on one broker.
#[derive(Clone)]
pub struct Topic {
    http: Http,
    path: String,
}

impl Topic {
    pub fn new(http: &Http, name: &str) -> Self {
        Self { http: http.clone(), path: format!("/v1/topics/{name}") }
    }

    /// The same topic through another broker.
    pub fn via(&self, broker: &Broker) -> Self {
        Self { http: broker.http().clone(), ..self.clone() }
    }

    pub fn with_idempotency_key(&self, key: &str) -> Self {
        Self { http: self.http.with_header("idempotency-key", key), ..self.clone() }
    }

    pub async fn put(&self, spec: Value) -> Answer {
        self.http.put(&self.path, spec).await
    }

    pub async fn get(&self) -> Answer {
        self.http.get(&self.path).await
    }

    pub async fn delete(&self) -> Answer {
        self.http.delete(&self.path).await
    }

    pub async fn force_delete(&self) {
        self.http.delete(&format!("{}?force=true", self.path)).await.assert_status(204);
    }

    /// Sends a publish request that may be refused.
    pub async fn post(&self, request: Value) -> Answer {
        self.post_bytes(request.to_string()).await
    }

    pub async fn post_bytes(&self, request: impl Into<Vec<u8>>) -> Answer {
        self.http.send(Method::POST, &format!("{}/messages", self.path), request).await
    }

    /// Publishes one batch, and gives its ids.
    pub async fn publish(&self, messages: impl IntoIterator<Item = Value>) -> Vec<String> {
        let messages = Vec::from_iter(messages);
        let count = messages.len();
        let ids = list(self.post(json!({"messages": messages})).await.ok(), "ids");
        assert_eq!(ids.len(), count, "one id for each message");
        ids.iter().map(|id| text(id).to_owned()).collect()
    }
}
