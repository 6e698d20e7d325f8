//! Finding single messages, their traces, and what an admin can do to them.

mod actions;
mod compaction;
mod dedup;
mod edits;
mod reports;
mod search;
mod traces;
mod watching;

use rowmq_tests::{Answer, Http};
use serde_json::{Value, json};

use crate::rig::*;

/// The routes of stored messages on one broker.
struct Admin<'a>(&'a Http);

impl Admin<'_> {
    async fn get(&self, id: &str) -> Answer {
        self.0.get(&format!("/v1/messages/{id}")).await
    }

    async fn status(&self, id: &str) -> String {
        text(&self.get(id).await.ok()["status"]).to_owned()
    }

    async fn patch(&self, id: &str, patch: Value) -> Answer {
        self.0.send(reqwest::Method::PATCH, &format!("/v1/messages/{id}"), patch.to_string()).await
    }

    async fn delete(&self, id: &str) {
        self.0.delete(&format!("/v1/messages/{id}")).await.assert_status(204);
    }

    /// All pages.
    async fn search(&self, query: &str) -> Vec<Value> {
        let pages =
            self.pages(query, async |path| self.0.get(&format!("/v1/messages{path}")).await).await;
        pages.into_iter().flat_map(|page| list(page, "messages")).collect()
    }

    /// The bodies that a search finds, which are words, sorted.
    async fn find(&self, query: &str) -> String {
        sorted(texts(&self.search(query).await, "body")).join(" ")
    }

    /// Gives the number of messages that changed.
    async fn act(&self, action: &str, query: &str, body: Value) -> u64 {
        let post =
            async |path| self.0.post(&format!("/v1/messages/{action}{path}"), body.clone()).await;
        integers(&self.pages(query, post).await, "count").into_iter().sum()
    }

    async fn act_on(&self, action: &str, ids: &[String]) -> u64 {
        self.act(action, "", json!({"ids": ids})).await
    }

    async fn pages(&self, query: &str, request: impl AsyncFn(String) -> Answer) -> Vec<Value> {
        let mut pages = vec![request(format!("?{query}")).await.ok()];
        while let Some(next) = pages.last().and_then(|page| page["next"].as_str()) {
            assert!(pages.len() < 1000, "the pages of {query} do not end");
            let page = request(format!("?{query}&cursor={next}")).await.ok();
            pages.push(page);
        }
        pages
    }
}

/// Messages without keys, whose bodies are these words.
fn plain(words: &str) -> impl Iterator<Item = Value> {
    words.split(' ').map(|word| json!({"body": word}))
}

/// Publishes a message for each status that one group can give it, with that status as its body.
/// The group `billing` of `orders` has the tags filter `wanted`.
async fn one_of_each_status(rig: &Rig) -> Group {
    let subscriptions = json!([{"topic": "orders", "tags": ["wanted"]}]);
    let (topic, group) = rig.declare(json!({}), json!({"subscriptions": subscriptions})).await;
    let message = |body, more| merged(json!({"body": body, "key": body, "tag": "wanted"}), more);
    topic
        .publish([
            message("skipped", json!({"tag": "other"})),
            message("expired", json!({"ttl": "1ms"})),
        ])
        .await;
    tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    topic
        .publish(["done", "dead", "retrying", "inFlight"].map(|body| message(body, json!({}))))
        .await;
    let held = group.take(4).await;
    group.ack(&pick(&held, "done")).await;
    group.nack(&pick(&held, "dead"), json!({"dead": true, "reason": "no such card"})).await;
    group.nack(&pick(&held, "retrying"), json!({"delay": "1h"})).await;
    topic.publish([message("ready", json!({})), message("delayed", json!({"delay": "1h"}))]).await;
    group
}
