use crate::{Answer, Broker, Http, PATIENCE, eventually, eventually_eq};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use super::{QUIET, all_pages, integer, list, merged, sorted, text, texts};

/// The routes of one consumer group on one broker.
#[derive(Clone)]
pub struct Group {
    http: Http,
    name: String,
}

/// A group's statistics. Compare them with `Counts { ready: 2, ..Counts::NONE }`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counts {
    pub ready: u64,
    pub in_flight: u64,
    pub retrying: u64,
    pub dead: u64,
}

impl Counts {
    pub const NONE: Self = Self { ready: 0, in_flight: 0, retrying: 0, dead: 0 };

    pub fn backlog(self) -> u64 {
        self.ready + self.in_flight + self.retrying
    }
}

impl Group {
    pub fn new(http: &Http, name: &str) -> Self {
        Self { http: http.clone(), name: name.to_owned() }
    }

    /// The same group through another broker.
    pub fn via(&self, broker: &Broker) -> Self {
        Self::new(broker.http(), &self.name)
    }

    pub fn path(&self, rest: &str) -> String {
        format!("/v1/groups/{}{rest}", self.name)
    }

    /// Unless `settings` differ, the group consumes `orders` with leases that outlast any test.
    pub async fn put(&self, settings: Value) -> Answer {
        let usual = json!({"subscriptions": [{"topic": "orders"}], "lease": "1h"});
        self.http.put(&self.path(""), merged(usual, settings)).await
    }

    pub async fn get(&self) -> Answer {
        self.http.get(&self.path("")).await
    }

    pub async fn delete(&self) -> Answer {
        self.http.delete(&self.path("")).await
    }

    pub async fn force_delete(&self) {
        self.http.delete(&self.path("?force=true")).await.assert_status(204);
    }

    /// Sends a request that may be refused, such as `post("ack", …)`.
    pub async fn post(&self, action: &str, request: Value) -> Answer {
        self.http.post(&self.path(&format!("/{action}")), request).await
    }

    /// The messages of one receive.
    pub async fn receive(&self, request: Value) -> Vec<Value> {
        list(self.post("receive", request).await.ok(), "messages")
    }

    /// Receives until it holds exactly `count` messages.
    pub async fn take(&self, count: usize) -> Vec<Value> {
        self.take_with(count, json!({})).await
    }

    pub async fn take_with(&self, count: usize, request: Value) -> Vec<Value> {
        let mut held = Vec::new();
        while held.len() < count {
            held.extend(self.next_batch(count - held.len(), request.clone()).await);
        }
        held
    }

    /// Receives and acks exactly `count` messages.
    pub async fn consume(&self, count: usize) -> Vec<Value> {
        let mut done = Vec::new();
        while done.len() < count {
            let batch = self.next_batch(count - done.len(), json!({})).await;
            self.ack(&batch).await;
            done.extend(batch);
        }
        done
    }

    /// One long poll, so that a missed wake-up fails the test.
    async fn next_batch(&self, missing: usize, request: Value) -> Vec<Value> {
        let (max, wait) = (missing.min(10_000), format!("{}s", PATIENCE.as_secs()));
        let batch = self.receive(merged(json!({"max": max, "wait": wait}), request)).await;
        assert!((1..=max).contains(&batch.len()), "{} of {missing} messages came", batch.len());
        batch
    }

    /// Checks that a waiting consumer gets nothing.
    pub async fn assert_nothing_comes(&self) {
        let wait = format!("{}ms", QUIET.as_millis());
        let messages = Value::from(self.receive(json!({"max": 10, "wait": wait})).await);
        assert!(messages == json!([]), "{} got {:.2000}", self.name, messages.to_string());
    }

    /// Starts a long poll, and returns once the broker has it, which its registration shows.
    pub async fn start_waiting(&self, consumer: &str) -> JoinHandle<Answer> {
        let (group, request) = (self.clone(), json!({"consumer": consumer, "wait": "5m"}));
        let poll = tokio::spawn(async move { group.post("receive", request).await });
        self.wait_for_consumer(consumer).await;
        poll
    }

    pub async fn wait_for_consumer(&self, consumer: &str) {
        let listed = async || self.consumer_ids().await.iter().any(|id| id == consumer);
        eventually(&format!("{consumer} is registered"), listed).await;
    }

    /// Sends the receipts of `messages` with `options`, and gives those that were stale.
    pub async fn settle(&self, action: &str, messages: &[Value], options: Value) -> Vec<String> {
        let request = merged(json!({"receipts": texts(messages, "receipt")}), options);
        let stale = list(self.post(action, request).await.ok(), "stale");
        stale.iter().map(|receipt| text(receipt).to_owned()).collect()
    }

    async fn settle_all(&self, action: &str, messages: &[Value], options: Value) {
        let stale = self.settle(action, messages, options).await;
        assert!(stale.is_empty(), "{action} found {} stale receipts", stale.len());
    }

    pub async fn ack(&self, messages: &[Value]) {
        self.settle_all("ack", messages, json!({})).await;
    }

    pub async fn nack(&self, messages: &[Value], options: Value) {
        self.settle_all("nack", messages, options).await;
    }

    pub async fn release(&self, messages: &[Value]) {
        self.settle_all("release", messages, json!({})).await;
    }

    pub async fn extend(&self, messages: &[Value], lease: &str) {
        self.settle_all("extend", messages, json!({"lease": lease})).await;
    }

    /// Lets the leases of `messages` run out now, and waits until the broker has noticed.
    pub async fn let_lapse(&self, messages: &[Value]) {
        let others = self.counts().await.in_flight - messages.len() as u64;
        self.extend(messages, "1ms").await;
        eventually_eq("inFlight", others, async || self.counts().await.in_flight).await;
    }

    /// Checks that no action accepts the receipts of `messages`.
    pub async fn assert_stale(&self, messages: &[Value]) {
        let receipts = sorted(texts(messages, "receipt"));
        for action in ["extend", "release", "nack", "ack"] {
            let stale = self.settle(action, messages, json!({})).await;
            assert_eq!(sorted(stale), receipts, "stale receipts of {action}");
        }
    }

    pub async fn stats(&self) -> Value {
        self.http.get(&self.path("/stats")).await.ok()
    }

    pub async fn counts(&self) -> Counts {
        let stats = self.stats().await;
        let [ready, in_flight, retrying, dead, backlog] =
            ["ready", "inFlight", "retrying", "dead", "backlog"].map(|name| integer(&stats[name]));
        let counts = Counts { ready, in_flight, retrying, dead };
        assert_eq!(backlog, counts.backlog(), "{stats}");
        counts
    }

    /// Checks that every message is acked and that none comes again.
    pub async fn assert_drained(&self) {
        self.assert_nothing_comes().await;
        assert_eq!(self.counts().await, Counts::NONE);
    }

    pub async fn dead_letters(&self) -> Vec<Value> {
        all_pages(&self.http, &self.path("/dead-letters"), "messages", 1000).await
    }

    /// Gives the number of dead letters that were replayed.
    pub async fn replay(&self, request: Value) -> u64 {
        integer(&self.post("dead-letters/replay", request).await.ok()["count"])
    }

    pub fn consumers_path(&self) -> String {
        format!("/v1/registry/groups/{}/consumers", self.name)
    }

    pub async fn register(&self, consumer: &str, registration: Value) -> Answer {
        self.http.put(&format!("{}/{consumer}", self.consumers_path()), registration).await
    }

    pub async fn deregister(&self, consumer: &str) {
        self.http.delete(&format!("{}/{consumer}", self.consumers_path())).await.assert_status(204);
    }

    pub async fn consumers(&self) -> Vec<Value> {
        all_pages(&self.http, &self.consumers_path(), "consumers", 100).await
    }

    pub async fn consumer_ids(&self) -> Vec<String> {
        texts(&self.consumers().await, "id")
    }
}
