//! What the producers and consumers of a trial share: the way to the brokers, and the history.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use reqwest::Method;
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use super::{
    history::{History, Number},
    topology::FILTERED,
};
use crate::{Http, PATIENCE, eventually};

const REQUEST_TIME: Duration = Duration::from_secs(4);
/// On a busy machine, time limits grow to this many usual answers. Otherwise abandoned requests and
/// lapsed leases would add to the load until nothing got through.
const HEADROOM: u32 = 5;
const LONGEST_LIMIT: Duration = Duration::from_secs(20);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const SURPRISES: usize = 100;

pub(super) struct Clients {
    /// Each is cloned for as long as a request is under way.
    brokers: Vec<Arc<Http>>,
    pub history: Mutex<History>,
    numbers: AtomicU64,
    /// Messages so far.
    pub confirmed: AtomicU64,
    /// The consumer of the topic whose TTL changes nacks all that it gets.
    pub is_failing: AtomicBool,
    /// The broker that gets every receive of the group whose filter changes.
    pub slow_broker: Mutex<Option<usize>>,
    /// Cloned for as long as a request is being repeated.
    repeating: Mutex<Arc<()>>,
    /// A moving average of how long an answer takes.
    latency: Mutex<Duration>,
}

pub(super) struct Request {
    pub method: Method,
    pub path: String,
    pub body: String,
    pub idempotency_key: Option<String>,
    /// A 404 is read like the expected answer.
    pub may_find_nothing: bool,
    /// How long the broker is asked to hold it.
    pub wait: Duration,
}

impl Request {
    pub fn post(path: String, body: impl ToString) -> Self {
        let (method, body) = (Method::POST, body.to_string());
        Self {
            method,
            path,
            body,
            idempotency_key: None,
            may_find_nothing: false,
            wait: Duration::ZERO,
        }
    }

    pub fn get(path: String) -> Self {
        Self { method: Method::GET, ..Self::post(path, "") }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Failure {
    NothingDone,
    Unknown,
}

impl Clients {
    pub fn new(brokers: Vec<Http>, history: History) -> Self {
        let brokers = brokers.into_iter().map(Arc::new).collect();
        let (numbers, confirmed, is_failing, slow_broker, repeating, latency) = Default::default();
        Self {
            brokers,
            history: history.into(),
            numbers,
            confirmed,
            is_failing,
            slow_broker,
            repeating,
            latency,
        }
    }

    pub fn next_number(&self) -> Number {
        self.numbers.fetch_add(1, Relaxed)
    }

    pub fn surprise(&self, what: impl ToString) {
        let surprises = &mut self.history.lock().surprises;
        if surprises.len() < SURPRISES {
            surprises.push(what.to_string());
        }
    }

    /// Any broker must answer any request. The busiest is left out, or all clients would soon be
    /// waiting for one that is frozen, and none would try the others.
    pub fn any_broker(&self) -> Arc<Http> {
        let two = self.brokers.sample(&mut rand::rng(), 2);
        two.min_by_key(|broker| Arc::strong_count(broker)).expect("a broker").clone()
    }

    pub fn broker_for(&self, reader: usize) -> Arc<Http> {
        let slow = self.slow_broker.lock().filter(|_| reader == FILTERED);
        slow.map_or_else(|| self.any_broker(), |index| self.brokers[index].clone())
    }

    /// `usual`, or more while answers are slow.
    pub fn time_limit(&self, usual: Duration) -> Duration {
        (*self.latency.lock() * HEADROOM).clamp(usual, LONGEST_LIMIT)
    }

    fn note_latency(&self, latest: Duration) {
        let mut average = self.latency.lock();
        *average = (*average * 63 + latest) / 64;
    }

    /// Sends `request` once, and expects `status` unless a fault is in the way.
    pub async fn try_expecting<T: DeserializeOwned>(
        &self,
        http: &Http,
        request: &Request,
        status: u16,
    ) -> Result<T, Failure> {
        let keyed =
            request.idempotency_key.as_ref().map(|it| http.with_header("idempotency-key", it));
        let (method, body) = (request.method.clone(), request.body.as_str());
        let sending = keyed.as_ref().unwrap_or(http).try_send(method, &request.path, body);
        let started = Instant::now();
        let outcome = timeout(self.time_limit(REQUEST_TIME), sending).await;
        self.note_latency(started.elapsed().saturating_sub(request.wait));
        let failure = match outcome {
            Ok(Ok(answer))
                if answer.status == status
                    || (request.may_find_nothing && answer.status == 404) =>
            {
                let text = if answer.text.is_empty() { "null" } else { &answer.text };
                return Ok(serde_json::from_str(text).unwrap_or_else(|_| panic!("{answer}")));
            }
            Ok(Ok(answer)) if !matches!(answer.status, 429 | 503) => {
                self.surprise(answer);
                Failure::Unknown
            }
            Ok(Ok(answer)) if answer.json()["code"] != "outcome_unknown" => Failure::NothingDone,
            _ => Failure::Unknown,
        };
        sleep(RETRY_PAUSE).await;
        Err(failure)
    }

    /// Repeats `request` until it is answered. Also says whether an earlier try may have worked.
    pub async fn persist<T: DeserializeOwned>(&self, request: &Request, status: u16) -> (T, bool) {
        let (started, mut is_repeat) = (Instant::now(), false);
        let _repeating = self.repeating.lock().clone();
        while started.elapsed() < PATIENCE {
            match self.try_expecting(&self.any_broker(), request, status).await {
                Ok(answer) => return (answer, is_repeat),
                Err(failure) => is_repeat |= failure == Failure::Unknown,
            }
        }
        panic!("{} was never answered: {:?}", request.path, self.history.lock().surprises);
    }

    /// Waits until the requests that are being repeated now have been answered.
    pub async fn outlast_repeats(&self) {
        let earlier = std::mem::take(&mut *self.repeating.lock());
        eventually("repeats are answered", async || Arc::strong_count(&earlier) == 1).await;
    }
}

/// Its length and its letters follow from its number, so that a changed one shows.
pub(super) fn body(number: Number) -> String {
    format!(
        "{number}:{}",
        format!("{:08x}", number.wrapping_mul(0x9e37_79b9) as u32).repeat(1 + number as usize % 32)
    )
}

/// A body that nobody has sent gets a number that nobody has used.
pub(super) fn number_of(text: &str) -> Number {
    let number = text.split(':').next().and_then(|digits| digits.parse().ok());
    number.filter(|number| body(*number) == text).unwrap_or(Number::MAX)
}
