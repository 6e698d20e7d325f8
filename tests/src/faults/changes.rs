//! Changes of configuration under traffic. Each is followed at once by a publish that it must
//! hold for.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use reqwest::Method;
use serde_json::Value;
use tokio::time::sleep;

use super::{
    clients::Clients,
    history::{Change, Presence, Rules, SECOND, now},
    nemesis::Nemesis,
    producer::Producer,
    topology::{
        EVENTS, EXPIRING, FILTERED, LIMITED, OFFERS, READERS, RECREATED, Topic, group_spec,
        topic_spec,
    },
};
use crate::{Answer, Blow, Http, PATIENCE};

/// Enough for a consumer to get what has just been published, unless the machine is busy.
const MOMENT: Duration = Duration::from_millis(300);
const LAG: Duration = Duration::from_millis(500);
const MESSAGES: usize = 40;

pub(super) struct Admin<'a> {
    pub nemesis: &'a mut Nemesis,
    pub clients: &'a Arc<Clients>,
}

impl Admin<'_> {
    /// One broker's transactions pause after they have been planned, so that a change and a
    /// publish can pass them.
    pub async fn change_filter(&mut self) {
        let slow = self.nemesis.brokers.len() - 1;
        if let Some(back) = self.nemesis.backs.get(slow) {
            back.trap(&[b"BEGIN"], Blow::LagRequest(LAG));
            *self.clients.slow_broker.lock() = Some(slow);
        }
        for _ in 0..3 {
            sleep(LAG + MOMENT).await;
            let tags = self.nemesis.dice.random_range(1..=Rules::PLAIN.tags);
            self.apply(0, FILTERED, Rules { tags, ..Rules::PLAIN }).await;
        }
        self.nemesis.backs.iter().for_each(|back| back.resume());
        *self.clients.slow_broker.lock() = None;
    }

    pub async fn shorten_ttl(&mut self) {
        self.change_ttl_of_retries(None, Some(SECOND / 5)).await;
        self.change(EXPIRING, Rules { ttl: Some(5 * SECOND), ..Rules::PLAIN }).await;
    }

    pub async fn lengthen_ttl(&mut self) {
        let longer = self.nemesis.dice.random_bool(0.5).then_some(86_400 * SECOND);
        self.change_ttl_of_retries(Some(3 * SECOND / 2), longer).await;
    }

    /// The consumer fails until the shorter of the two has run out.
    async fn change_ttl_of_retries(&mut self, before: Option<i64>, after: Option<i64>) {
        self.clients.is_failing.store(true, Relaxed);
        self.change(EXPIRING, Rules { ttl: before, ..Rules::PLAIN }).await;
        sleep(MOMENT).await;
        self.change(EXPIRING, Rules { ttl: after, ..Rules::PLAIN }).await;
        sleep(Duration::from_micros(before.unwrap_or(SECOND).unsigned_abs())).await;
        self.clients.is_failing.store(false, Relaxed);
    }

    /// It leaves limits that the traffic fits into, for the other faults to meet.
    pub async fn change_limits(&mut self) {
        let wide = Rules { max_in_flight: Some(250), rate: Some(5000), ..Rules::PLAIN };
        let few = Some(self.nemesis.dice.random_range(1..10));
        for narrow in [
            Rules { is_paused: true, ..wide },
            Rules { max_in_flight: few, ..wide },
            Rules { rate: few, ..wide },
        ] {
            self.change(LIMITED, narrow).await;
            sleep(MOMENT).await;
        }
        self.change(LIMITED, wide).await;
    }

    /// Takes the subscription or the whole group away, with what it holds, and brings it back.
    pub async fn remove_and_restore(&mut self, presence: Presence) {
        self.publish(0, EVENTS).await;
        self.change(RECREATED, Rules { presence, ..Rules::PLAIN }).await;
        sleep(MOMENT).await;
        self.change(RECREATED, Rules::PLAIN).await;
    }

    /// Through any broker, which may lose the answer to its commit. Every broker must then show it.
    async fn change(&mut self, reader: usize, rules: Rules) {
        let Nemesis { brokers, backs, database, dice, .. } = &mut *self.nemesis;
        let broker = dice.random_range(..brokers.len());
        if let Some(back) = backs.get(broker).filter(|_| dice.random_ratio(1, 4)) {
            let field: &[u8] = if reader == EXPIRING { b"dedupWindow" } else { b"subscriptions" };
            back.trap(&[field, database.dialect().commit_bytes()], Blow::Cut);
        }
        let (path, stored) = self.apply(broker, reader, rules).await;
        self.nemesis.backs.iter().for_each(|back| back.resume());
        for broker in &self.nemesis.brokers {
            let shown = insist(broker.http(), Method::GET, &path, &Value::Null).await;
            let agrees = match rules.presence {
                Presence::Deleted => shown.status == 404,
                _ => shown.text == stored.text,
            };
            if !agrees {
                self.clients.surprise(format_args!("after {stored}, {shown}"));
            }
        }
    }

    /// Gives the object's path, and the answer.
    async fn apply(&mut self, broker: usize, reader: usize, rules: Rules) -> (String, Answer) {
        let group = READERS[reader].0;
        let (topic, path, spec) = match reader {
            EXPIRING => (OFFERS, format!("/v1/topics/{}", OFFERS.name), topic_spec(OFFERS, &rules)),
            _ => (EVENTS, format!("/v1/groups/{}", group.group), group_spec(group, &rules)),
        };
        let (method, spec, statuses): (_, _, &[u16]) = match rules.presence {
            // A repeat finds the group gone.
            Presence::Deleted => (Method::DELETE, Value::Null, &[204, 404]),
            _ => (Method::PUT, spec, &[200]),
        };
        let force = if rules.presence == Presence::Subscribed { "" } else { "?force=true" };
        let (http, sent) = (self.nemesis.brokers[broker].http(), now());
        let answer = insist(http, method, &format!("{path}{force}"), &spec).await;
        assert!(statuses.contains(&answer.status), "{answer}");
        self.clients.history.lock().changes.push(Change { reader, sent, answered: now(), rules });
        self.publish(broker, topic).await;
        (path, answer)
    }

    async fn publish(&mut self, broker: usize, topic: Topic) {
        let dice = StdRng::from_rng(&mut self.nemesis.dice);
        let mut producer = Producer { clients: self.clients.clone(), dice };
        producer.probe(self.nemesis.brokers[broker].http(), topic, MESSAGES).await;
    }
}

/// Repeats a request that the broker could not carry out, or not confirm. It never abandons one,
/// as that might then take effect after a later change.
async fn insist(http: &Http, method: Method, path: &str, body: &Value) -> Answer {
    let (started, body) =
        (Instant::now(), if body.is_null() { String::new() } else { body.to_string() });
    loop {
        let answer = http.send(method.clone(), path, body.as_str()).await;
        if !matches!(answer.status, 429 | 503) {
            return answer;
        }
        assert!(started.elapsed() < PATIENCE, "{answer}");
        sleep(Duration::from_millis(50)).await;
    }
}
