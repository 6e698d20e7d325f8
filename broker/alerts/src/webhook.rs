//! Sends notices by HTTP, as plain JSON or in the format of Slack or DingTalk.

use std::error::Error;

use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use reqwest::{Client, Response, StatusCode, header::RETRY_AFTER, redirect::Policy};
use rowmq_api::{ChannelType, Invalid, Notice, Secret, Span};
use serde_json::{Value, json};
use sha2::Sha256;
use url::{Host, Url};

use crate::{
    channels::{RouteLimits, SendError},
    format,
};

const MAX_RESPONSE_BYTES: usize = 16 << 10;

pub(crate) struct Webhook {
    channel_type: ChannelType,
    /// The URL is the credential, so no error may show it.
    url: Url,
    signing_secret: Option<String>,
    http: Client,
}

impl Webhook {
    pub fn new(
        channel_type: ChannelType,
        url: &Secret,
        secret: Option<&Secret>,
    ) -> Result<Self, Invalid> {
        let url = Url::parse(&url.reveal("url")?).ok();
        let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| Invalid::new("url", "is not an http or https URL"))?;
        let signing_secret = secret.map(|secret| secret.reveal("secret")).transpose()?;
        let http = client_for(&url).map_err(|error| Invalid::new("url", describe(error)))?;
        Ok(Self { channel_type, url, signing_secret, http })
    }

    pub fn limits(&self) -> RouteLimits {
        match self.channel_type {
            // Slack accepts one message per second, and DingTalk 20 per minute.
            ChannelType::Slack => RouteLimits { gap: Span::from_secs(1), merges: true },
            ChannelType::DingTalk => RouteLimits { gap: Span::from_millis(3100), merges: true },
            // Programs read these requests, and expect one notice in each.
            ChannelType::Webhook | ChannelType::Email => {
                RouteLimits { gap: Span::from_millis(200), merges: false }
            }
        }
    }

    pub async fn post(&self, notices: &[&Notice]) -> Result<(), SendError> {
        let mut url = self.url.clone();
        if let Some(secret) = &self.signing_secret {
            let time = Timestamp::now().as_millisecond().to_string();
            let sign = BASE64_STANDARD.encode(hmac(secret, &format!("{time}\n{secret}")));
            url.query_pairs_mut().append_pair("timestamp", &time).append_pair("sign", &sign);
        }
        let request = self.http.post(url).json(&body(self.channel_type, notices));
        let response = request.send().await.map_err(describe)?;
        match response.status() {
            status if !status.is_success() => {
                let asked = response.headers().get(RETRY_AFTER).and_then(|it| it.to_str().ok());
                Err(SendError {
                    reason: format!("the answer is {status}"),
                    is_throttled: status == StatusCode::TOO_MANY_REQUESTS,
                    retry_after: asked.and_then(|text| retry_after(text, Timestamp::now())),
                })
            }
            _ if self.channel_type == ChannelType::DingTalk => Ok(check_errcode(response).await?),
            _ => Ok(()),
        }
    }
}

fn client_for(url: &Url) -> reqwest::Result<Client> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let is_local = match url.host() {
        Some(Host::Ipv4(ip)) => ip.is_loopback(),
        Some(Host::Ipv6(ip)) => ip.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    // A redirect would send the broker to a URL that is not in its configuration.
    let builder = Client::builder().redirect(Policy::none());
    let builder = builder.user_agent(concat!("rowmq/", env!("CARGO_PKG_VERSION")));
    let builder = if is_local { builder.no_proxy() } else { builder };
    // Small container images have no root certificates, and plain HTTP needs none.
    if url.scheme() == "http" { builder.tls_certs_only([]).build() } else { builder.build() }
}

/// Parses a `Retry-After` header, which is a number of seconds or a date. Returns `None` if the
/// header asks for no wait.
fn retry_after(text: &str, now: Timestamp) -> Option<Span> {
    let millis = match text.parse::<i64>() {
        Ok(seconds) => seconds.saturating_mul(1000),
        Err(_) => {
            DateTimeParser::new().parse_timestamp(text).ok()?.as_millisecond()
                - now.as_millisecond()
        }
    };
    (millis > 0).then(|| Span::from_millis(millis))
}

fn body(channel_type: ChannelType, notices: &[&Notice]) -> Value {
    let text = format::text(notices);
    match channel_type {
        // Without escaping, a message key such as `<!channel>` would notify everyone.
        ChannelType::Slack => json!({
            "text": text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"),
            "mrkdwn": false,
            "unfurl_links": false,
            "unfurl_media": false,
        }),
        ChannelType::DingTalk => json!({"msgtype": "text", "text": {"content": text}}),
        ChannelType::Webhook | ChannelType::Email => json!(notices.first()),
    }
}

/// Checks `errcode` in the body, because DingTalk reports errors with the status 200.
async fn check_errcode(mut response: Response) -> Result<(), String> {
    let mut body = Vec::new();
    while body.len() < MAX_RESPONSE_BYTES
        && let Some(chunk) = response.chunk().await.map_err(describe)?
    {
        body.extend_from_slice(&chunk);
    }
    match serde_json::from_slice::<Value>(&body).unwrap_or_default()["errcode"].as_i64() {
        Some(0) => Ok(()),
        Some(code) => Err(format!("DingTalk refuses with errcode {code}")),
        None => Err("the answer is not DingTalk's".to_owned()),
    }
}

/// Returns the root cause of `error`, without the URL.
fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

fn hmac(key: &str, text: &str) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(key.as_bytes()).expect("HMAC takes any key");
    mac.chain_update(text).finalize().into_bytes().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let read = |text| retry_after(text, "2030-01-05T09:00:00Z".parse().unwrap());
        assert_eq!(read("30"), Some(Span::from_secs(30)));
        assert_eq!(read("Sat, 05 Jan 2030 09:01:00 GMT"), Some(Span::from_secs(60)));
        assert_eq!(["0", "-1", "soon", "Sat, 05 Jan 2030 08:00:00 GMT"].map(read), [None; 4]);
    }
}
