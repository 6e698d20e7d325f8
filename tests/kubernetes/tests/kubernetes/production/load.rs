//! Producers and consumers in plain HTTP. They keep their connections and never retry, so that
//! every failure shows.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rowmq_tests::{PATIENCE, eventually, eventually_eq};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// Where its connections come from, which tells them from the operator's.
pub const SOURCE: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 2));
const PRODUCERS: usize = 4;
const CONSUMERS: usize = 2;
/// Leaves the processor to the control plane.
const PAUSE: Duration = Duration::from_millis(40);

#[derive(Default)]
struct Tally {
    confirmed: BTreeSet<String>,
    acked: BTreeSet<String>,
    errors: Vec<String>,
}

struct Application {
    http: reqwest::Client,
    url: String,
    token: String,
    tally: Mutex<Tally>,
}

/// It publishes on `orders` and consumes as `billing` until it is finished or dropped.
pub struct Load {
    application: Arc<Application>,
    stop: CancellationToken,
    producers: JoinSet<()>,
    _consumers: JoinSet<()>,
}

impl Load {
    pub fn start(url: String, token: String) -> Self {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).local_address(SOURCE);
        let http = http.retry(reqwest::retry::never()).timeout(PATIENCE).build().unwrap();
        let application = Arc::new(Application { http, url, token, tally: Mutex::default() });
        let stop = CancellationToken::new();
        let producers = (0..PRODUCERS).map(|id| application.clone().produce(id, stop.clone()));
        let consumers = (0..CONSUMERS).map(|_| application.clone().consume());
        Self { producers: producers.collect(), _consumers: consumers.collect(), application, stop }
    }

    /// Waits until more messages have gone all the way. No request may have failed so far.
    pub async fn assert_flowing(&self, when: &str) {
        let before = self.application.tally.lock().acked.len();
        eventually(&format!("messages flow {when}"), async || {
            let tally = self.application.tally.lock();
            assert!(tally.errors.is_empty(), "errors {when}: {:#?}", tally.errors);
            tally.acked.len() >= before + 50
        })
        .await;
    }

    /// Stops publishing, and checks that exactly the confirmed messages arrive.
    pub async fn finish(self) {
        self.stop.cancel();
        self.producers.join_all().await;
        eventually_eq("the messages that are lost or made up", Vec::<String>::new(), async || {
            let tally = self.application.tally.lock();
            assert!(tally.errors.is_empty(), "errors at the end: {:#?}", tally.errors);
            tally.confirmed.symmetric_difference(&tally.acked).cloned().collect::<Vec<_>>()
        })
        .await;
    }
}

impl Application {
    async fn produce(self: Arc<Self>, producer: usize, stop: CancellationToken) {
        for sequence in (0..).take_while(|_| !stop.is_cancelled()) {
            let body = format!("{producer}-{sequence}");
            match self.post("topics/orders/messages", json!({"body": body})).await {
                Ok(_) => self.tally.lock().confirmed.extend([body]),
                Err(error) => return self.fail(&error),
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn consume(self: Arc<Self>) {
        loop {
            match self.take_batch().await {
                Ok(bodies) => self.tally.lock().acked.extend(bodies),
                Err(error) => return self.fail(&error),
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn take_batch(&self) -> Result<Vec<String>> {
        let answer = self.post("groups/billing/receive", json!({"max": 50, "wait": "20s"})).await?;
        let messages = answer["messages"].as_array().context("no list of messages")?;
        let each = |field| messages.iter().filter_map(move |message| message[field].as_str());
        if !messages.is_empty() {
            let receipts: Vec<_> = each("receipt").collect();
            let answer = self.post("groups/billing/ack", json!({"receipts": receipts})).await?;
            ensure!(answer["stale"] == json!([]), "an ack gave {answer}");
        }
        Ok(each("body").map(str::to_owned).collect())
    }

    async fn post(&self, path: &str, body: Value) -> Result<Value> {
        let request = self.http.post(format!("{}/v1/{path}", self.url)).bearer_auth(&self.token);
        let answer = request.json(&body).send().await?;
        let (status, text) = (answer.status(), answer.text().await?);
        ensure!(status.is_success(), "{path} gave {status} {text}");
        Ok(serde_json::from_str(&text)?)
    }

    fn fail(&self, error: &anyhow::Error) {
        self.tally.lock().errors.push(format!("{} {error:#}", jiff::Timestamp::now()));
    }
}
