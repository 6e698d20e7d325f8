//! Publishes in each of the ways that there are.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};
use serde::{Deserialize, de::IgnoredAny};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::{
    clients::{Clients, Failure, Request, body},
    history::{Batch, Message, Outcome, TAGS, now, tag_of},
    topology::{MESSAGE_BYTES, TOPICS, Topic},
};
use crate::{Http, PATIENCE};

const LARGEST_BATCH: usize = 100;
const LONGEST_DELAY_MILLIS: i64 = 2000;

pub(super) struct Producer {
    pub clients: Arc<Clients>,
    pub dice: StdRng,
}

#[derive(Deserialize)]
struct Ids {
    ids: Vec<String>,
    /// Of a transaction.
    #[serde(default)]
    id: String,
}

impl Ids {
    fn outcome(&self) -> Outcome {
        Outcome::Confirmed(self.ids.iter().map(|id| id.parse().expect("an id")).collect())
    }
}

impl Producer {
    /// Sends up to `rate` messages a second, one batch after another.
    pub async fn run(mut self, rate: u32, stop: CancellationToken) {
        while !stop.is_cancelled() {
            let started = Instant::now();
            let topic = TOPICS.choose_weighted(&mut self.dice, |it| it.weight).expect("a topic");
            let count = self.dice.random_range(1..=LARGEST_BATCH);
            let (messages, topic) = (self.messages(*topic, count), topic.name);
            match self.dice.random_range(0..20) {
                0..6 => self.with_retries(topic, messages, false).await,
                6..10 => self.with_retries(topic, messages, true).await,
                10..14 => self.in_a_transaction(topic, messages).await,
                14 => self.too_large(topic).await,
                _ => _ = self.once(&self.clients.any_broker(), topic, messages).await,
            }
            let next = started + Duration::from_secs(count as u64) / rate;
            stop.run_until_cancelled(sleep_until(next)).await;
        }
    }

    /// Returns once this broker confirms publishes, and so has done all that it was sent before.
    pub async fn probe(&mut self, http: &Http, topic: Topic, count: usize) {
        let started = Instant::now();
        while self.try_once(http, topic, count).await.is_err() {
            assert!(started.elapsed() < PATIENCE, "a broker takes no publish to {}", topic.name);
        }
    }

    pub async fn try_once(
        &mut self,
        http: &Http,
        topic: Topic,
        count: usize,
    ) -> Result<(), Failure> {
        let messages = self.messages(topic, count);
        self.once(http, topic.name, messages).await
    }

    fn messages(&mut self, topic: Topic, count: usize) -> Vec<Message> {
        let has_delays = self.dice.random_ratio(1, 5);
        let mut message = || {
            let is_delayed = has_delays && self.dice.random_ratio(1, 2);
            let millis =
                if is_delayed { self.dice.random_range(1..LONGEST_DELAY_MILLIS) } else { 0 };
            let (number, key) = (self.clients.next_number(), self.dice.random_range(..topic.keys));
            Message { number, key, delay: 1000 * millis }
        };
        (0..count).map(|_| message()).collect()
    }

    fn record(&self, topic: &'static str, messages: Vec<Message>, sent: i64, outcome: Outcome) {
        if let Outcome::Confirmed(ids) = &outcome {
            self.clients.confirmed.fetch_add(ids.len() as u64, Relaxed);
        }
        let batch = Batch { topic, messages, sent, answered: now(), outcome };
        self.clients.history.lock().batches.push(batch);
    }

    /// Nothing makes a retry safe, so there is none.
    async fn once(
        &self,
        http: &Http,
        topic: &'static str,
        messages: Vec<Message>,
    ) -> Result<(), Failure> {
        let (request, sent) = (publish(topic, &list(&messages, |_| String::new())), now());
        let answer = self.clients.try_expecting::<Ids>(http, &request, 200).await;
        let outcome = match &answer {
            Ok(ids) => ids.outcome(),
            Err(Failure::NothingDone) => Outcome::Refused,
            Err(Failure::Unknown) => Outcome::Unknown,
        };
        self.record(topic, messages, sent, outcome);
        answer.map(drop)
    }

    /// Under `dedupId`s or an `Idempotency-Key`. Now and then it is sent again after its answer.
    async fn with_retries(&mut self, topic: &'static str, messages: Vec<Message>, dedup: bool) {
        let more = |it: &Message| match dedup {
            true => format!(r#","dedupId":"{}""#, it.number),
            false => String::new(),
        };
        let mut request = publish(topic, &list(&messages, more));
        request.idempotency_key = (!dedup).then(|| messages[0].number.to_string());
        let sent = now();
        let (first, _) = self.clients.persist::<Ids>(&request, 200).await;
        self.record(topic, messages, sent, first.outcome());
        if self.dice.random_ratio(1, 5) {
            let (again, _) = self.clients.persist::<Ids>(&request, 200).await;
            if again.ids != first.ids {
                self.clients
                    .surprise(format_args!("a repeat of {} got {}", first.ids[0], again.ids[0]));
            }
        }
    }

    async fn in_a_transaction(&mut self, topic: &'static str, messages: Vec<Message>) {
        let entries = list(&messages, |_| format!(r#","topic":"{topic}""#));
        let prepare = format!(r#"{{"producer":"p{}","messages":[{entries}]}}"#, messages[0].key);
        let mut request = Request::post("/v1/transactions".into(), prepare);
        request.idempotency_key = Some(messages[0].number.to_string());
        let (Ids { id, .. }, _) = self.clients.persist(&request, 200).await;
        sleep(Duration::from_millis(self.dice.random_range(0..30))).await;

        let decision = if self.dice.random_ratio(1, 5) { "rollback" } else { "commit" };
        let (request, sent) =
            (Request::post(format!("/v1/transactions/{id}/{decision}"), ""), now());
        let (answer, _) = self.clients.persist::<Ids>(&request, 200).await;
        let outcome = if decision == "commit" { answer.outcome() } else { Outcome::Refused };
        self.record(topic, messages, sent, outcome);
    }

    /// It is refused only inside a round, which it shares with others.
    async fn too_large(&self, topic: &str) {
        let entry = format!(r#"{{"body":"{}"}}"#, "x".repeat(MESSAGE_BYTES + 1));
        self.clients.persist::<IgnoredAny>(&publish(topic, &entry), 413).await;
    }
}

fn publish(topic: &str, entries: &str) -> Request {
    Request::post(format!("/v1/topics/{topic}/messages"), format!(r#"{{"messages":[{entries}]}}"#))
}

/// The entries of a JSON list, each with `more` fields.
fn list(messages: &[Message], more: impl Fn(&Message) -> String) -> String {
    let entry = |message: &Message| {
        let (body, key, millis) = (body(message.number), message.key, message.delay / 1000);
        let (tag, more) = (TAGS[tag_of(message.number)], more(message));
        format!(r#"{{"body":"{body}","key":"{key}","tag":"{tag}","delay":"{millis}ms"{more}}}"#)
    };
    messages.iter().map(entry).collect::<Vec<_>>().join(",")
}
