//! Transactional messages, and the words that their tests share.

mod checks;
mod deciding;
mod deletion;
mod scopes;

use rowmq_tests::{Answer, Broker, Http, PATIENCE};
use serde_json::{Value, json};

use crate::rig::*;

/// The routes of the producer `checkout` on one broker.
#[derive(Clone)]
pub struct Producer(pub Http);

impl Producer {
    pub fn at(broker: &Broker) -> Self {
        Self(broker.http().clone())
    }

    /// Unless `settings` differ, no check-back falls due during a test.
    pub async fn post(&self, messages: Value, settings: Value) -> Answer {
        let usual = json!({"producer": "checkout", "messages": messages, "checkAfter": "1h"});
        self.0.post("/v1/transactions", merged(usual, settings)).await
    }

    /// Gives the answer, which the other methods take for the transaction.
    pub async fn prepare(&self, messages: Value) -> Value {
        self.post(messages, json!({})).await.ok()
    }

    pub async fn commit(&self, transaction: &Value) -> Answer {
        self.0.post(&path(transaction, "/commit"), json!({})).await
    }

    pub async fn rollback(&self, transaction: &Value) -> Answer {
        self.0.post(&path(transaction, "/rollback"), json!({})).await
    }

    pub async fn get(&self, transaction: &Value) -> Answer {
        self.0.get(&path(transaction, "")).await
    }

    pub async fn status(&self, transaction: &Value) -> String {
        text(&self.get(transaction).await.ok()["status"]).to_owned()
    }

    /// The ids on the first page.
    pub async fn listed(&self, query: &str) -> Vec<Value> {
        let page =
            list(self.0.get(&format!("/v1/transactions?{query}")).await.ok(), "transactions");
        page.iter().map(|transaction| transaction["id"].clone()).collect()
    }

    pub async fn checks(&self, max: u32, wait: &str) -> Vec<Value> {
        let poll = json!({"max": max, "wait": wait});
        list(self.0.post("/v1/producers/checkout/checks", poll).await.ok(), "transactions")
    }

    /// One long poll, which must bring something.
    pub async fn next_check(&self) -> Value {
        self.checks(1, &format!("{}s", PATIENCE.as_secs())).await.pop().expect("a check-back")
    }
}

fn path(transaction: &Value, rest: &str) -> String {
    format!("/v1/transactions/{}{rest}", text(&transaction["id"]))
}

/// One message for `orders`.
pub fn order(body: u64) -> Value {
    json!([{"topic": "orders", "body": body}])
}

/// The settings of a group that reads `orders` and `refunds`.
pub fn both_topics() -> Value {
    json!({"subscriptions": [{"topic": "orders"}, {"topic": "refunds"}]})
}

/// The `ids` of an answer.
pub fn ids(answer: &Value) -> Vec<String> {
    list(answer.clone(), "ids").iter().map(|id| text(id).to_owned()).collect()
}
