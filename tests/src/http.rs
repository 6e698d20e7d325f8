//! HTTP with plain JSON, so that tests see the wire format and not the crate that defines it.

use reqwest::{
    Certificate, Client, Method,
    header::{HeaderMap, HeaderName, HeaderValue},
};
use serde_json::Value;

use crate::{Authority, PATIENCE};

/// Chooses the TLS library's cryptography, which a process must do before its first TLS client.
pub fn install_crypto() {
    // This fails only if the process has a provider already.
    #[allow(deprecated, reason = "the provider that the client uses")]
    let _ = rustls::crypto::ring::default_provider().install_default();
}

/// Sends requests to one server. Clones share their connections.
#[derive(Clone, Debug)]
pub struct Http {
    client: Client,
    base: String,
    headers: HeaderMap,
}

impl Http {
    /// `base` is a URL without a path, such as `http://127.0.0.1:7450`.
    pub fn new(base: impl Into<String>) -> Self {
        Self::trusting(base, &[])
    }

    /// For an `https://` server whose certificate is from one of these.
    pub fn trusting(base: impl Into<String>, authorities: &[&Authority]) -> Self {
        install_crypto();
        let roots =
            authorities.iter().map(|it| Certificate::from_pem(it.pem().as_bytes()).expect("PEM"));
        let client =
            Client::builder().no_proxy().tls_certs_only(roots).timeout(2 * PATIENCE).build();
        Self { client: client.expect("a client"), base: base.into(), headers: HeaderMap::new() }
    }

    /// A copy that sends this header with every request.
    #[must_use]
    pub fn with_header(&self, name: &'static str, value: &str) -> Self {
        let mut copy = self.clone();
        let value = HeaderValue::from_str(value).expect("a header's value");
        copy.headers.insert(HeaderName::from_static(name), value);
        copy
    }

    #[must_use]
    pub fn with_token(&self, token: &str) -> Self {
        self.with_header("authorization", &format!("Bearer {token}"))
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.send(Method::GET, path, "").await
    }

    pub async fn put(&self, path: &str, body: Value) -> Answer {
        self.send(Method::PUT, path, body.to_string()).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Answer {
        self.send(Method::POST, path, body.to_string()).await
    }

    pub async fn delete(&self, path: &str) -> Answer {
        self.send(Method::DELETE, path, "").await
    }

    /// Sends any bytes. The test fails if no answer comes.
    pub async fn send(&self, method: Method, path: &str, body: impl Into<Vec<u8>>) -> Answer {
        let answer = self.try_send(method, path, body).await;
        answer.unwrap_or_else(|error| panic!("no answer from {path}: {error:?}"))
    }

    /// For requests to a server that may be down.
    pub async fn try_send(
        &self,
        method: Method,
        path: &str,
        body: impl Into<Vec<u8>>,
    ) -> reqwest::Result<Answer> {
        let request = format!("{method} {path}");
        let builder = self.client.request(method, format!("{}{path}", self.base));
        let response = builder.headers(self.headers.clone()).body(body.into()).send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Answer { request, status, headers, text: response.text().await? })
    }

    /// Whether a GET of `path` is answered with 200.
    pub async fn is_up(&self, path: &str) -> bool {
        self.try_send(Method::GET, path, "").await.is_ok_and(|answer| answer.status == 200)
    }
}

/// A whole response.
#[derive(Clone, Debug)]
pub struct Answer {
    request: String,
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Answer {
    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.text) {
            Ok(json) => json,
            Err(error) => panic!("{error}: {self}"),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    #[track_caller]
    pub fn assert_status(&self, status: u16) {
        assert!(self.status == status, "expected {status}, but {self}");
    }

    /// The body of an answer that must be 200.
    #[track_caller]
    pub fn ok(&self) -> Value {
        self.assert_status(200);
        self.json()
    }

    /// The body of an answer that must be a complete problem document with this status and code.
    #[track_caller]
    pub fn refused(&self, status: u16, code: &str) -> Value {
        self.assert_status(status);
        assert_eq!(self.header("content-type"), Some("application/problem+json"), "{self}");
        let problem = self.json();
        assert!(problem["code"] == code && problem["status"] == status, "not {code}: {self}");
        assert!(problem["detail"].as_str().is_some_and(|detail| !detail.is_empty()), "{self}");
        if matches!(status, 429 | 503) {
            assert!(self.header("retry-after").is_some(), "no Retry-After: {self}");
        }
        problem
    }

    /// Checks for a 400 that blames `field`, both for programs and in its words for people.
    #[track_caller]
    pub fn assert_invalid(&self, field: &str) {
        let problem = self.refused(400, "invalid");
        let named = problem["detail"].as_str().is_some_and(|detail| detail.contains(field));
        assert!(named && problem["field"] == field, "{field} is not blamed: {self}");
    }
}

impl std::fmt::Display for Answer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.300} gave {} {:.2000}", self.request, self.status, self.text)
    }
}
