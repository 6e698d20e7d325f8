//! Consumes, and now and then fails, dawdles, forgets or leaves.

use std::{
    collections::HashSet,
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use rand::{RngExt, rngs::StdRng};
use reqwest::Method;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::{
    clients::{Clients, Request, number_of},
    history::{Delivery, Effect, Order, Receive, SECOND, Settlement, Verdict, now},
    topology::{EXPIRING, LEASE, READERS, RECREATED},
};

const RETRY: Verdict = Verdict::Retry { delay: 100_000 };
const SLOW_RETRY: Verdict = Verdict::Retry { delay: SECOND / 2 };
const WAIT: Duration = Duration::from_millis(300);

pub(super) struct Consumer {
    pub clients: Arc<Clients>,
    pub dice: StdRng,
    pub reader: usize,
}

/// The field is missing if the group is.
#[derive(Deserialize)]
struct Received {
    messages: Option<Vec<Leased>>,
}

#[derive(Deserialize)]
struct Leased {
    id: String,
    body: String,
    attempt: u32,
    receipt: String,
}

/// The field is missing if the group is.
#[derive(Deserialize)]
struct Settled {
    stale: Option<HashSet<String>>,
}

/// The messages of one receive, and what has been said of them.
struct Held {
    receipts: Vec<String>,
    deliveries: Vec<Delivery>,
}

impl Consumer {
    pub async fn run(mut self, stop: CancellationToken) {
        let (reader, _) = READERS[self.reader];
        let (mut name, mut free_at) = (self.new_name(), Instant::now());
        while !stop.is_cancelled() {
            let max = self.dice.random_range(1..=300);
            let lease = self.clients.time_limit(LEASE);
            let [wait, length] = [WAIT, lease].map(|it| format!("{}ms", it.as_millis()));
            let terms = json!({"consumer": name, "max": max, "wait": wait, "lease": length});
            let (request, sent) =
                (Request { wait: WAIT, ..self.request("receive", &terms) }, now());
            let answer = self
                .clients
                .try_expecting(&self.clients.broker_for(self.reader), &request, 200)
                .await;
            let Ok(Received { messages }) = answer else { continue };
            let (answered, has_found_group) = (now(), messages.is_some());
            let mut held = Held::of(messages.unwrap_or_default());
            let is_empty = held.receipts.is_empty();
            if !is_empty && !self.handle(&mut held).await {
                free_at = free_at.max(Instant::now() + lease);
            }
            let receive = Receive {
                reader: self.reader,
                sent,
                answered,
                has_found_group,
                deliveries: held.deliveries,
            };
            self.clients.history.lock().receives.push(receive);
            if !has_found_group {
                sleep(WAIT / 10).await;
            }
            // Only then does a `Serial` partition move to another consumer.
            if !is_empty && reader.order == Order::Total && self.dice.random_ratio(1, 30) {
                sleep_until(free_at).await;
                let path = format!("/v1/registry/groups/{}/consumers/{name}", reader.group);
                let leave = Request { method: Method::DELETE, ..Request::post(path, "") };
                self.clients.persist::<IgnoredAny>(&leave, 204).await;
                name = self.new_name();
            }
        }
    }

    fn request(&self, action: &str, body: &Value) -> Request {
        let path = format!("/v1/groups/{}/{action}", READERS[self.reader].0.group);
        Request { may_find_nothing: self.reader == RECREATED, ..Request::post(path, body) }
    }

    fn new_name(&mut self) -> String {
        let member = READERS[self.reader].0.member;
        member.map_or_else(|| format!("c{:x}", self.dice.random::<u64>()), str::to_owned)
    }

    /// Says whether it has settled them.
    async fn handle(&mut self, held: &mut Held) -> bool {
        let count = held.receipts.len();
        if self.reader == EXPIRING && self.clients.is_failing.load(Relaxed) {
            self.settle(held, 0..count, SLOW_RETRY).await;
            return true;
        }
        // The list of dead letters does not say whose they are, and goes with its subscription.
        let keeps_dead_letters =
            READERS[self.reader].0.member.is_none() && self.reader != RECREATED;
        let failure = match self.dice.random_range(0..200) {
            0 => return false,
            1 => {
                sleep(LEASE.mul_f64(self.dice.random_range(0.9..1.4))).await;
                None
            }
            2..10 => Some(RETRY),
            10..16 => Some(Verdict::Release),
            16..22 if keeps_dead_letters => Some(Verdict::Dead),
            _ => None,
        };
        let Some(verdict) = failure else {
            self.settle(held, 0..count, Verdict::Ack).await;
            return true;
        };
        // It acks what follows the failure too, which must be stale where order binds it.
        let at = self.dice.random_range(..count);
        for (part, verdict) in
            [(0..at, Verdict::Ack), (at..at + 1, verdict), (at + 1..count, Verdict::Ack)]
        {
            self.settle(held, part, verdict).await;
        }
        true
    }

    async fn settle(&self, held: &mut Held, part: Range<usize>, verdict: Verdict) {
        let (action, mut body) = match verdict {
            Verdict::Ack => ("ack", json!({})),
            Verdict::Retry { delay } => ("nack", json!({"delay": format!("{}ms", delay / 1000)})),
            Verdict::Release => ("release", json!({})),
            Verdict::Dead => ("nack", json!({"dead": true})),
        };
        body["receipts"] = held.receipts[part.clone()].into();
        let (request, sent) = (self.request(action, &body), now());
        let (Settled { stale }, is_repeat) = self.clients.persist(&request, 200).await;
        let answered = now();
        // A repeated ack succeeds again, unless the subscription has been removed meanwhile.
        let is_repeatable = verdict == Verdict::Ack && self.reader != RECREATED;
        for index in part {
            let effect = match stale.as_ref().is_none_or(|it| it.contains(&held.receipts[index])) {
                false => Effect::Applied,
                true if is_repeat && !is_repeatable => Effect::Unknown,
                true => Effect::Stale,
            };
            held.deliveries[index].settlement =
                Some(Settlement { verdict, sent, answered, effect });
        }
    }
}

impl Held {
    fn of(messages: Vec<Leased>) -> Self {
        let split = |Leased { id, body, attempt, receipt }| {
            let (number, id) = (number_of(&body), id.parse().expect("an id"));
            (receipt, Delivery { number, id, attempt, settlement: None })
        };
        let (receipts, deliveries) = messages.into_iter().map(split).unzip();
        Self { receipts, deliveries }
    }
}
