//! Notices by HTTP: plain JSON, or what Slack or DingTalk takes.

use std::error::Error;

use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use reqwest::{Client, Response, redirect::Policy};
use rowmq_api::{ChannelType, Invalid, Notice};
use serde_json::{Value, json};
use sha2::Sha256;
use url::{Host, Url};

use super::wording;
use crate::settings::Secret;

const ANSWER_BYTES: usize = 16 << 10;

pub(super) struct Webhook {
    form: ChannelType,
    /// It is the credential, so no error shows it.
    url: Url,
    signing_secret: Option<String>,
    http: Client,
}

impl Webhook {
    pub fn new(form: ChannelType, url: &Secret, secret: Option<&Secret>) -> Result<Self, Invalid> {
        let url = Url::parse(&url.reveal("url")?).ok();
        let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| Invalid::new("url", "is not an http or https URL"))?;
        let signing_secret = secret.map(|secret| secret.reveal("secret")).transpose()?;
        let http = client_for(&url).map_err(|error| Invalid::new("url", describe(error)))?;
        Ok(Self { form, url, signing_secret, http })
    }

    pub async fn post(&self, notice: &Notice) -> Result<(), String> {
        let mut url = self.url.clone();
        if let Some(secret) = &self.signing_secret {
            let time = jiff::Timestamp::now().as_millisecond().to_string();
            let sign = BASE64_STANDARD.encode(hmac(secret, &format!("{time}\n{secret}")));
            url.query_pairs_mut().append_pair("timestamp", &time).append_pair("sign", &sign);
        }
        let request = self.http.post(url).json(&body(self.form, notice));
        let response = request.send().await.map_err(describe)?;
        match response.status() {
            status if !status.is_success() => Err(format!("the answer is {status}")),
            _ if self.form == ChannelType::DingTalk => check_errcode(response).await,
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
    // A redirect would aim the broker at a URL that its configuration does not name.
    let builder = Client::builder().redirect(Policy::none());
    let builder = builder.user_agent(concat!("rowmq/", env!("CARGO_PKG_VERSION")));
    let builder = if is_local { builder.no_proxy() } else { builder };
    // Small images have no root certificates, and plain HTTP needs none.
    if url.scheme() == "http" { builder.tls_certs_only([]).build() } else { builder.build() }
}

fn body(form: ChannelType, notice: &Notice) -> Value {
    let text = wording::text(notice);
    match form {
        // Unescaped, a key such as `<!channel>` would call everyone.
        ChannelType::Slack => json!({
            "text": text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"),
            "mrkdwn": false,
            "unfurl_links": false,
            "unfurl_media": false,
        }),
        ChannelType::DingTalk => json!({"msgtype": "text", "text": {"content": text}}),
        ChannelType::Webhook | ChannelType::Email => json!(notice),
    }
}

/// DingTalk refuses with the status 200.
async fn check_errcode(mut response: Response) -> Result<(), String> {
    let mut answer = Vec::new();
    while answer.len() < ANSWER_BYTES
        && let Some(chunk) = response.chunk().await.map_err(describe)?
    {
        answer.extend_from_slice(&chunk);
    }
    match serde_json::from_slice::<Value>(&answer).unwrap_or_default()["errcode"].as_i64() {
        Some(0) => Ok(()),
        Some(code) => Err(format!("DingTalk refuses with errcode {code}")),
        None => Err("the answer is not DingTalk's".to_owned()),
    }
}

/// The root cause, without the URL.
fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

fn hmac(key: &str, text: &str) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(key.as_bytes()).expect("HMAC takes any key");
    mac.chain_update(text).finalize().into_bytes().into()
}
