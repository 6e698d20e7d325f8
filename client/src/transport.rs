//! Sends one request until some broker answers it.

use std::time::Duration;

use bytes::Bytes;
use reqwest::{
    Method, Response,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue, RETRY_AFTER},
};
use rowmq_api::{CLIENT_NAME, Code, IDEMPOTENCY_KEY, Invalid, Name, Problem, Validate};
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{Instant, sleep};

use crate::{
    Error,
    brokers::{Broker, Brokers, root_cause},
    polling::WaitLimit,
};

const ANSWER_BYTES: usize = 512 << 20;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// How long to wait for an answer, and how long to keep asking.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    pub timeout: Duration,
    pub retry_for: Duration,
    pub max_retries: u32,
}

pub(crate) struct Request {
    method: Method,
    /// With the query, if there is one.
    path: String,
    body: Option<Bytes>,
    idempotency_key: Option<HeaderValue>,
    wait: Duration,
}

impl Request {
    pub fn new(method: Method, path: String) -> Self {
        Self { method, path, body: None, idempotency_key: None, wait: Duration::ZERO }
    }

    pub fn get(path: impl Into<String>) -> Self {
        Self::new(Method::GET, path.into())
    }

    pub fn json(self, body: &(impl Serialize + Validate)) -> Result<Self, Invalid> {
        body.validate()?;
        Ok(self.encoded(serde_json::to_vec(body).map_err(unwritable)?))
    }

    pub fn encoded(self, json: Vec<u8>) -> Self {
        Self { body: Some(json.into()), ..self }
    }

    pub fn idempotent(self, key: HeaderValue) -> Self {
        Self { idempotency_key: Some(key), ..self }
    }

    /// Allows for the time that the broker is asked to hold the request.
    pub fn waiting(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }
}

pub(crate) fn unwritable(error: serde_json::Error) -> Invalid {
    Invalid::new("", error.to_string())
}

pub(crate) fn with_query(
    path: &str,
    query: &(impl Serialize + Validate),
) -> Result<String, Invalid> {
    query.validate()?;
    let query =
        serde_urlencoded::to_string(query).map_err(|error| Invalid::new("", error.to_string()))?;
    Ok(format!("{path}?{query}"))
}

/// One failed attempt.
pub(crate) struct Miss {
    pub error: Error,
    /// Whether the broker may have carried the request out all the same.
    uncertain: bool,
    retry_after: Duration,
    /// A proxy ended the request while the broker held it as asked.
    waited_too_long: bool,
}

impl Miss {
    fn unanswered(broker: &Broker, error: &reqwest::Error) -> Self {
        let mut reason =
            if error.is_timeout() { "timed out".to_owned() } else { root_cause(error) };
        // The second comes from an authority that was replaced by one of the same name.
        if reason.contains("UnknownIssuer") || reason.contains("BadSignature") {
            reason += "; trust the authority (CA) that signed the broker's certificate";
        }
        Self {
            error: Error::Unreachable { url: broker.url.clone(), reason },
            uncertain: !error.is_connect(),
            retry_after: Duration::ZERO,
            waited_too_long: false,
        }
    }

    /// A full topic or queue is no reason to avoid the broker that reports it.
    fn blames_broker(&self) -> bool {
        self.error.is_transient() && self.error.problem().is_none_or(|said| said.status != 429)
    }
}

/// A call that was given up.
pub(crate) struct Failed {
    pub error: Error,
    /// Whether any of its attempts may have been carried out.
    pub uncertain: bool,
    /// It can be repeated at once with a shorter wait.
    pub waited_too_long: bool,
}

impl From<Failed> for Error {
    fn from(failed: Failed) -> Self {
        failed.error
    }
}

pub(crate) struct Transport {
    pub brokers: Brokers,
    pub authorization: Option<HeaderValue>,
    pub name: Option<Name>,
    pub patience: Patience,
    pub wait_limit: WaitLimit,
}

impl Transport {
    /// Tries each broker in turn, then pauses and starts over, until the budget is spent.
    pub async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T, Failed> {
        let Patience { retry_for, mut max_retries, .. } = self.patience;
        let (mut uncertain, mut first_miss, mut pause) = (false, None, FIRST_PAUSE);
        let mut untried = Vec::new().into_iter();
        let mut retry_after = Duration::ZERO;
        loop {
            let Some(broker) = untried.next() else {
                untried = self.brokers.in_order(Instant::now()).into_iter();
                continue;
            };
            let miss = match self.attempt(&broker, &request).await {
                Ok(answer) => return Ok(answer),
                Err(miss) => miss,
            };
            uncertain |= miss.uncertain;
            retry_after = retry_after.max(miss.retry_after);
            let spent = first_miss.get_or_insert_with(Instant::now).elapsed();
            let (left, tried_all) = (retry_for.saturating_sub(spent), untried.len() == 0);
            let is_spent = max_retries == 0 || (tried_all && left.is_zero());
            if miss.waited_too_long || !miss.error.is_transient() || is_spent {
                let Miss { error, waited_too_long, .. } = miss;
                return Err(Failed { error, uncertain, waited_too_long });
            }
            max_retries -= 1;
            tracing::debug!(broker = broker.url, error = %miss.error, "trying again");
            if tried_all {
                let jittered = pause.mul_f64(rand::random_range(0.5..1.0));
                sleep(jittered.max(std::mem::take(&mut retry_after)).min(left)).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }

    /// Asks one broker once, and notes how it did.
    pub async fn attempt<T: DeserializeOwned>(
        &self,
        broker: &Broker,
        request: &Request,
    ) -> Result<T, Miss> {
        let mut http = broker
            .http
            .request(request.method.clone(), format!("{}{}", broker.url, request.path))
            .timeout(self.patience.timeout.saturating_add(request.wait));
        if let Some(authorization) = &self.authorization {
            http = http.header(AUTHORIZATION, authorization);
        }
        if let Some(name) = &self.name {
            http = http.header(CLIENT_NAME, name.as_str());
        }
        if let Some(key) = &request.idempotency_key {
            http = http.header(IDEMPOTENCY_KEY, key);
        }
        if let Some(body) = &request.body {
            http = http.header(CONTENT_TYPE, "application/json").body(body.clone());
        }
        let sent = Instant::now();
        let mut outcome = match http.send().await {
            Ok(response) => read(broker, response).await,
            Err(error) => Err(Miss::unanswered(broker, &error)),
        };
        if let Err(Miss { error, waited_too_long, .. }) = &mut outcome {
            let now = Instant::now();
            *waited_too_long = self.wait_limit.learn(error, request.wait, now - sent, now);
        }
        match &outcome {
            Err(miss) if !miss.waited_too_long && miss.blames_broker() => {
                broker.failed(Instant::now())
            }
            _ => broker.answered(),
        }
        outcome
    }
}

async fn read<T: DeserializeOwned>(broker: &Broker, mut response: Response) -> Result<T, Miss> {
    let status = response.status();
    let seconds = response.headers().get(RETRY_AFTER).and_then(|v| v.to_str().ok()?.parse().ok());
    let retry_after = Duration::from_secs(seconds.unwrap_or(0));
    let unexpected = |reason: String| Miss {
        error: Error::Unexpected { url: broker.url.clone(), status: status.as_u16(), reason },
        uncertain: status.is_success() || status.is_server_error(),
        retry_after,
        waited_too_long: false,
    };

    let announced = response.content_length().and_then(|length| usize::try_from(length).ok());
    let mut body = Vec::with_capacity(announced.unwrap_or(0).min(4 << 20));
    while let Some(chunk) = response.chunk().await.map_err(|e| Miss::unanswered(broker, &e))? {
        if body.len() + chunk.len() > ANSWER_BYTES {
            return Err(unexpected(format!("the answer is over {ANSWER_BYTES} bytes long")));
        }
        body.extend_from_slice(&chunk);
    }

    if status.is_success() {
        // A caller that wants no answer asks for `()`, which takes no room and reads from `null`.
        let json: &[u8] = if size_of::<T>() == 0 { b"null" } else { &body };
        return rowmq_api::from_json(json).map_err(|error| unexpected(error.to_string()));
    }
    if status.is_redirection() {
        return Err(unexpected("it redirects; use the final address".to_owned()));
    }
    let Ok(problem) = serde_json::from_slice::<Problem>(&body) else {
        return Err(unexpected(status.canonical_reason().unwrap_or("unknown status").to_owned()));
    };
    let uncertain = status.is_server_error() && problem.code != Code::Unavailable;
    Err(Miss { error: problem.into(), uncertain, retry_after, waited_too_long: false })
}
