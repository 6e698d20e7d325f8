//! Sends one request, with retries and failover between brokers.

mod conditions;

use std::time::Duration;

use bytes::Bytes;
use reqwest::{
    Method, Response,
    header::{AUTHORIZATION, CONTENT_TYPE, ETAG, HeaderName, HeaderValue, RETRY_AFTER},
};
use rowmq_api::{
    CLIENT_NAME, Code, IDEMPOTENCY_KEY, Invalid, Name, Problem, Validate, Version,
    affinity::TopicHash, limits,
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{Instant, sleep};

use crate::{
    Error,
    brokers::{Broker, Brokers, root_cause},
    group_topics::GroupTopics,
    polling::WaitLimit,
};

pub(crate) use self::conditions::Conditions;

const MAX_REPLY_BYTES: usize = 512 << 20;
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(2);

/// The timeout of one attempt, and the limits on the retries of one call.
#[derive(Clone, Copy)]
pub(crate) struct CallLimits {
    pub timeout: Duration,
    pub retry_for: Duration,
    pub max_retries: u32,
}

pub(crate) struct Request {
    method: Method,
    /// The path, including the query string.
    path: String,
    body: Option<Bytes>,
    idempotency_key: Option<HeaderValue>,
    condition: Option<(HeaderName, String)>,
    is_repeatable: bool,
    wait: Duration,
    topic: Option<TopicHash>,
    fail_over_after: Duration,
}

impl Request {
    pub fn new(method: Method, path: String) -> Self {
        let (body, idempotency_key, condition, wait, topic) = Default::default();
        let (is_repeatable, fail_over_after) = (true, Duration::MAX);
        Self {
            method,
            path,
            body,
            idempotency_key,
            condition,
            is_repeatable,
            wait,
            topic,
            fail_over_after,
        }
    }

    pub fn get(path: impl Into<String>) -> Self {
        Self::new(Method::GET, path.into())
    }

    pub fn json(self, body: &(impl Serialize + Validate)) -> Result<Self, Invalid> {
        body.validate()?;
        let json = serde_json::to_vec(body).map_err(encode_error)?;
        check_size(json.len())?;
        Ok(self.encoded(json))
    }

    pub fn encoded(self, json: Vec<u8>) -> Self {
        Self { body: Some(json.into()), ..self }
    }

    pub fn idempotent(self, key: HeaderValue) -> Self {
        Self { idempotency_key: Some(key), ..self }
    }

    /// Sets `If-Match` or `If-None-Match`.
    pub fn conditional(self, condition: Option<(HeaderName, String)>) -> Self {
        Self { condition, ..self }
    }

    /// Does not send the request again once a broker may have executed it.
    pub fn at_most_once(self) -> Self {
        Self { is_repeatable: false, ..self }
    }

    /// Sends the request to the preferred broker of `topic` first.
    pub fn preferring(self, topic: Option<TopicHash>) -> Self {
        Self { topic, ..self }
    }

    /// Adds the time for which the broker is asked to hold the request to the timeout.
    pub fn waiting(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    /// Gives up on a broker after `limit` if another is left to try. This suits a request whose
    /// deadline is nearer than the client's timeout.
    pub fn failing_over_after(self, limit: Duration) -> Self {
        Self { fail_over_after: limit, ..self }
    }
}

/// Checks a request's size before it is sent, because a broker closes the connection on an
/// oversized request, which would look like a transient error.
pub(crate) fn check_size(bytes: usize) -> Result<(), Invalid> {
    let most = limits::REQUEST_BYTES;
    if bytes > most {
        return Err(Invalid::new(
            "",
            format!("the request has {bytes} bytes; send at most {most}"),
        ));
    }
    Ok(())
}

pub(crate) fn encode_error(error: serde_json::Error) -> Invalid {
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
pub(crate) struct AttemptError {
    pub error: Error,
    /// Whether the broker may have executed the request despite the error.
    uncertain: bool,
    retry_after: Duration,
    /// Whether a proxy ended a long poll before its wait was over.
    proxy_timed_out: bool,
}

impl AttemptError {
    fn no_reply(broker: &Broker, error: &reqwest::Error) -> Self {
        let mut reason =
            if error.is_timeout() { "timed out".to_owned() } else { root_cause(error) };
        // BadSignature means that the authority was replaced by another authority with the same
        // name.
        if reason.contains("UnknownIssuer") || reason.contains("BadSignature") {
            reason += "; trust the authority (CA) that signed the broker's certificate";
        }
        Self {
            error: Error::Unreachable { url: broker.url.clone(), reason },
            uncertain: !error.is_connect(),
            retry_after: Duration::ZERO,
            proxy_timed_out: false,
        }
    }

    /// Whether the broker should be avoided. Status 429, for a full topic or queue, does not count.
    fn is_broker_failure(&self) -> bool {
        self.error.is_transient()
            && self.error.problem().is_none_or(|problem| problem.status != 429)
    }
}

/// A call that has failed and is no longer retried.
pub(crate) struct CallError {
    pub error: Error,
    /// Whether a broker may have executed any of the attempts.
    pub uncertain: bool,
    /// Whether a proxy ended a long poll. The call can be retried at once with a shorter wait.
    pub proxy_timed_out: bool,
}

impl From<CallError> for Error {
    fn from(failed: CallError) -> Self {
        failed.error
    }
}

pub(crate) struct Transport {
    pub brokers: Brokers,
    pub authorization: Option<HeaderValue>,
    pub name: Option<Name>,
    pub limits: CallLimits,
    pub wait_limit: WaitLimit,
    pub group_topics: GroupTopics,
}

impl Transport {
    /// Tries each broker once, then backs off and starts again, until a retry limit is reached.
    pub async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T, CallError> {
        self.call_for_version(request).await.map(|(reply, _)| reply)
    }

    /// Like `call`, but also returns the version in the reply's `ETag`.
    pub async fn call_for_version<T: DeserializeOwned>(
        &self,
        request: Request,
    ) -> Result<(T, Option<Version>), CallError> {
        let CallLimits { timeout, retry_for, mut max_retries } = self.limits;
        let (mut uncertain, mut first_failure_at, mut backoff) = (false, None, FIRST_BACKOFF);
        let mut untried = Vec::new().into_iter();
        let mut retry_after = Duration::ZERO;
        loop {
            let Some(broker) = untried.next() else {
                untried = self.brokers.in_order(request.topic, Instant::now()).into_iter();
                continue;
            };
            let limit = if untried.len() > 0 { request.fail_over_after } else { Duration::MAX };
            let failure = match self.exchange(&broker, &request, timeout.min(limit)).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            uncertain |= failure.uncertain;
            retry_after = retry_after.max(failure.retry_after);
            let spent = first_failure_at.get_or_insert_with(Instant::now).elapsed();
            let (left, tried_all) = (retry_for.saturating_sub(spent), untried.len() == 0);
            let is_exhausted = max_retries == 0
                || (tried_all && left.is_zero())
                || (uncertain && !request.is_repeatable);
            if failure.proxy_timed_out || !failure.error.is_transient() || is_exhausted {
                let AttemptError { error, proxy_timed_out, .. } = failure;
                return Err(CallError { error, uncertain, proxy_timed_out });
            }
            max_retries -= 1;
            tracing::debug!(broker = broker.url, error = %failure.error, "trying again");
            if tried_all {
                let jittered = backoff.mul_f64(rand::random_range(0.5..1.0));
                sleep(jittered.max(std::mem::take(&mut retry_after)).min(left)).await;
                backoff = (backoff * 2).min(MAX_BACKOFF);
            }
        }
    }

    /// Sends the request to one broker once, and updates that broker's backoff.
    pub async fn attempt<T: DeserializeOwned>(
        &self,
        broker: &Broker,
        request: &Request,
        timeout: Duration,
    ) -> Result<T, AttemptError> {
        self.exchange(broker, request, timeout).await.map(|(reply, _)| reply)
    }

    async fn exchange<T: DeserializeOwned>(
        &self,
        broker: &Broker,
        request: &Request,
        timeout: Duration,
    ) -> Result<(T, Option<Version>), AttemptError> {
        let mut http = self
            .brokers
            .pool(broker)
            .request(request.method.clone(), format!("{}{}", broker.url, request.path))
            .timeout(timeout.saturating_add(request.wait));
        if let Some(authorization) = &self.authorization {
            http = http.header(AUTHORIZATION, authorization);
        }
        if let Some(name) = &self.name {
            http = http.header(CLIENT_NAME, name.as_str());
        }
        if let Some(key) = &request.idempotency_key {
            http = http.header(IDEMPOTENCY_KEY, key);
        }
        if let Some((name, value)) = &request.condition {
            http = http.header(name, value);
        }
        if let Some(body) = &request.body {
            http = http.header(CONTENT_TYPE, "application/json").body(body.clone());
        }
        let sent = Instant::now();
        let mut outcome = match http.send().await {
            Ok(response) => {
                let version = version_of(&response);
                read(broker, response).await.map(|reply| (reply, version))
            }
            Err(error) => Err(AttemptError::no_reply(broker, &error)),
        };
        if let Err(AttemptError { error, proxy_timed_out, .. }) = &mut outcome {
            let now = Instant::now();
            *proxy_timed_out = self.wait_limit.learn(error, request.wait, now - sent, now);
        }
        match &outcome {
            Err(failure) if !failure.proxy_timed_out && failure.is_broker_failure() => {
                broker.record_failure(Instant::now())
            }
            _ => broker.record_success(),
        }
        outcome
    }
}

/// A proxy that compresses a reply marks its tag as weak. The tag still holds the object's version.
fn version_of(response: &Response) -> Option<Version> {
    let tag = response.headers().get(ETAG)?.to_str().ok()?;
    tag.trim_start_matches("W/").trim_matches('"').parse().ok()
}

async fn read<T: DeserializeOwned>(
    broker: &Broker,
    mut response: Response,
) -> Result<T, AttemptError> {
    let status = response.status();
    let seconds = response.headers().get(RETRY_AFTER).and_then(|v| v.to_str().ok()?.parse().ok());
    let retry_after = Duration::from_secs(seconds.unwrap_or(0));
    let unexpected = |reason: String| AttemptError {
        error: Error::Unexpected { url: broker.url.clone(), status: status.as_u16(), reason },
        uncertain: status.is_success() || status.is_server_error(),
        retry_after,
        proxy_timed_out: false,
    };

    let announced = response.content_length().and_then(|length| usize::try_from(length).ok());
    let mut body = Vec::with_capacity(announced.unwrap_or(0).min(4 << 20));
    while let Some(chunk) =
        response.chunk().await.map_err(|e| AttemptError::no_reply(broker, &e))?
    {
        if body.len() + chunk.len() > MAX_REPLY_BYTES {
            return Err(unexpected(format!("the answer is over {MAX_REPLY_BYTES} bytes long")));
        }
        body.extend_from_slice(&chunk);
    }

    if status.is_success() {
        // A caller that ignores the reply asks for `()`, which has size zero and decodes from
        // `null`.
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
    Err(AttemptError { error: problem.into(), uncertain, retry_after, proxy_timed_out: false })
}

#[cfg(test)]
mod tests {
    use tokio::{io::AsyncWriteExt, net::TcpListener, time::timeout};

    use super::*;
    use crate::Client;

    #[tokio::test]
    async fn an_urgent_request_passes_over_a_silent_broker_but_waits_for_the_last() {
        let bind = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (silent, slow, limit) = (bind().await, bind().await, Duration::from_millis(20));
        let urls = [&silent, &slow].map(|it| format!("http://{}", it.local_addr().unwrap()));
        let client = Client::builder(urls).timeout(Duration::MAX).max_retries(1).build().unwrap();
        client.transport.brokers.configured()[1].record_failure(Instant::now() + MAX_BACKOFF * 99);

        let answer = async {
            let (mut connection, _) = slow.accept().await.unwrap();
            sleep(limit * 5).await;
            connection.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
            connection
        };
        let call = client.call::<()>(Request::get("/").failing_over_after(limit));
        let both = timeout(Duration::from_secs(60), futures::future::join(call, answer));
        both.await.unwrap().0.unwrap();
    }
}
