//! A small client of XXL-MQ's protocol, whose every step a test takes by hand.

use std::time::Instant;

use reqwest::Method;
use rowmq_tests::{Broker, Http, eventually};
use serde_json::{Value, json};

use crate::rig::{QUIET, list, merged, texts};

pub const RELEASED: u8 = 0;
pub const SUCCEEDED: u8 = 2;
pub const FAILED: u8 = 3;
pub const TIMED_OUT: u8 = 4;

/// The releases whose requests differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// One URL, and the token in the body.
    V1_4,
    /// A URL for each method, and the token in a header with underscores.
    V1_8,
    /// The same with hyphens, and without the prefix.
    V1_9,
}

/// One instance of an application.
#[derive(Clone)]
pub struct Client {
    http: Http,
    version: Version,
    prefix: &'static str,
    token: String,
    app: String,
    topics: Vec<String>,
    batchsize: u32,
    pub uuid: String,
}

/// An entry of a `produce`, due now by the producer's clock.
pub fn entry(topic: &str, data: &str) -> Value {
    let now = jiff::Timestamp::now().as_millisecond();
    json!({"id": 0, "topic": topic, "data": data, "bizId": 0, "effectTime": now, "status": 0})
}

/// The payloads of pulled messages.
pub fn data(messages: &[Value]) -> Vec<String> {
    texts(messages, "data")
}

impl Client {
    /// An instance of `app` with handlers for `topics`. An open broker takes its token.
    pub fn new(broker: &Broker, version: Version, app: &str, topics: &[&str]) -> Self {
        Self {
            http: Http::new(broker.url()),
            version,
            prefix: if version == Version::V1_9 { "" } else { "/xxl-mq-admin" },
            token: "defaultaccesstoken".to_owned(),
            app: app.to_owned(),
            topics: topics.iter().map(|topic| (*topic).to_owned()).collect(),
            batchsize: 100,
            uuid: format!("{:032x}", rand::random::<u128>()),
        }
    }

    /// The same instance through another broker, or over new connections after a restart.
    pub fn via(&self, broker: &Broker) -> Self {
        Self { http: Http::new(broker.url()), ..self.clone() }
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self { token: token.to_owned(), ..self.clone() }
    }

    pub fn with_prefix(&self, prefix: &'static str) -> Self {
        Self { prefix, ..self.clone() }
    }

    pub fn with_batchsize(&self, batchsize: u32) -> Self {
        Self { batchsize, ..self.clone() }
    }

    /// The result of a call that may be refused.
    pub async fn call(&self, method: &str, params: Value) -> Value {
        let path = format!("{}/openapi", self.prefix);
        let header = match self.version {
            Version::V1_4 => {
                let params = merged(params, json!({"accesstoken": self.token}));
                let body =
                    json!({"service": "brokerService", "method": method, "params": [params]});
                let mut outer = self.http.post(&path, body).await.ok();
                assert!(outer.get("error").is_none(), "{method} was not dispatched: {outer}");
                return outer["data"].take();
            }
            Version::V1_8 => "xxl_mq_access_token",
            Version::V1_9 => "xxl-mq-access-token",
        };
        let http = self.http.with_header(header, &self.token);
        http.send(Method::POST, &format!("{path}/{method}"), params.to_string()).await.ok()
    }

    /// The result of a call that says who the instance is, which may be refused.
    pub async fn ask(&self, method: &str) -> Value {
        let Self { app, uuid, topics, batchsize, .. } = self;
        let params = json!({"appname": app, "instanceUuid": uuid, "topicList": topics, "batchsize": batchsize});
        self.call(method, params).await
    }

    /// The first call, and the heartbeat.
    pub async fn register(&self) {
        succeeded(self.ask("registry").await);
    }

    pub async fn stop(&self) {
        succeeded(self.ask("registryRemove").await);
    }

    /// Publishes one message with each payload.
    pub async fn publish(&self, topic: &str, payloads: &[&str]) {
        self.produce(payloads.iter().map(|data| entry(topic, data))).await;
    }

    pub async fn produce(&self, entries: impl IntoIterator<Item = Value>) {
        succeeded(self.call("produce", json!({"messageList": Vec::from_iter(entries)})).await);
    }

    /// One tick of the client.
    pub async fn pull(&self) -> Vec<Value> {
        assert!(succeeded(self.ask("pullPreCheck").await)["data"].is_string());
        list(succeeded(self.ask("pullAndLock").await), "data")
    }

    /// Pulls until exactly `count` messages have come.
    pub async fn take(&self, count: usize) -> Vec<Value> {
        let mut held = Vec::new();
        eventually(&format!("{count} messages are pulled"), async || {
            held.extend(self.pull().await);
            held.len() >= count
        })
        .await;
        assert_eq!(held.len(), count, "{held:?}");
        held
    }

    /// Pulls and reports exactly `count` messages, and gives their payloads.
    pub async fn consume(&self, count: usize) -> Vec<String> {
        let mut done = Vec::new();
        eventually(&format!("{count} messages are consumed"), async || {
            let batch = self.pull().await;
            self.report(&batch, SUCCEEDED).await;
            done.extend(data(&batch));
            done.len() >= count
        })
        .await;
        assert_eq!(done.len(), count, "{done:?}");
        done
    }

    pub async fn assert_nothing_comes(&self) {
        let started = Instant::now();
        while started.elapsed() < QUIET {
            assert_eq!(data(&self.pull().await), [""; 0]);
            tokio::time::sleep(QUIET / 5).await;
        }
    }

    pub async fn report(&self, messages: &[Value], status: u8) {
        succeeded(self.try_report(messages, status, "").await);
    }

    /// Like the real client, it does not name itself when it gives messages back unrun.
    pub async fn try_report(&self, messages: &[Value], status: u8, log: &str) -> Value {
        let outcome = |message: &Value| {
            let mut outcome =
                json!({"id": message["id"], "topic": message["topic"], "status": status});
            if status != RELEASED {
                outcome["consumeInstanceUuid"] = json!(self.uuid);
                outcome["consumeLog"] = json!(format!("{log}<br>Other : IP = null"));
            }
            outcome
        };
        self.call("consume", json!({"messageList": Vec::from_iter(messages.iter().map(outcome))}))
            .await
    }
}

#[track_caller]
fn succeeded(result: Value) -> Value {
    assert!(result["code"] == 200 && result["msg"] == "Success", "{result}");
    result
}
