//! The web console: in real Chromium, and over plain HTTP for what a browser would not send.

mod browser;
mod browser_frame;
mod deletions;
mod drafts;
mod editing;
mod forms;
mod monitoring;
mod repairs;
mod safety;
mod sheet;

use reqwest::{Method, header, redirect::Policy};
use rowmq_tests::{Broker, Dialect, rig};
use serde_json::json;

use crate::rig::{
    accounts::{ADMIN, PASSWORD, two_applications},
    *,
};

const MARKUP: &str = r#"</pre></textarea>"'><img src=x onerror="window.isPwned=1"><script>window.isPwned=1</script>"#;

/// Keeps cookies and sends forms like a browser, but follows no redirect.
struct Visitor {
    client: reqwest::Client,
    url: String,
    cookies: Vec<String>,
    csrf: String,
}

struct Shown {
    status: u16,
    headers: header::HeaderMap,
    html: String,
}

impl Shown {
    #[track_caller]
    fn assert_shows(&self, status: u16, words: &str) {
        assert!(
            self.status == status && self.html.contains(words),
            "not {status} {words:?}: {} {}",
            self.status,
            self.html
        );
    }

    #[track_caller]
    fn location(&self) -> &str {
        assert_eq!(self.status, 303, "{}", self.html);
        self.headers["location"].to_str().unwrap()
    }
}

impl Visitor {
    fn new(broker: &Broker) -> Self {
        let client =
            reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(Policy::none());
        Self {
            client: client.build().unwrap(),
            url: broker.url().into(),
            cookies: Vec::new(),
            csrf: String::new(),
        }
    }

    async fn signed_in(broker: &Broker, fields: &[(&str, &str)]) -> Self {
        let mut visitor = Self::new(broker);
        visitor.get("sign-in").await;
        let page = if fields[0].0 == "token" { "sign-in?with=token" } else { "sign-in" };
        assert_eq!(visitor.post(page, fields).await.location(), "./");
        visitor.get("help").await;
        visitor
    }

    async fn admin(broker: &Broker) -> Self {
        Self::signed_in(broker, &[("token", ADMIN)]).await
    }

    async fn get(&mut self, page: &str) -> Shown {
        self.send(self.request(Method::GET, page)).await
    }

    async fn post(&mut self, page: &str, fields: &[(&str, &str)]) -> Shown {
        self.send(self.form(page, fields)).await
    }

    fn request(&self, method: Method, page: &str) -> reqwest::RequestBuilder {
        let url = format!("{}/{}", self.url, page.trim_start_matches("./"));
        self.client.request(method, url).header(header::COOKIE, self.cookies.join("; "))
    }

    fn form(&self, page: &str, fields: &[(&str, &str)]) -> reqwest::RequestBuilder {
        let mut encoded = reqwest::Url::parse(&self.url).unwrap();
        encoded.query_pairs_mut().extend_pairs(fields).append_pair("csrf", &self.csrf);
        self.request(Method::POST, page).body(encoded.query().unwrap().to_owned())
    }

    async fn send(&mut self, request: reqwest::RequestBuilder) -> Shown {
        let answer = request.send().await.unwrap();
        let (status, headers) = (answer.status().as_u16(), answer.headers().clone());
        for cookie in headers.get_all(header::SET_COOKIE) {
            self.cookies.insert(0, cookie.to_str().unwrap().split(';').next().unwrap().into());
        }
        let html = answer.text().await.unwrap();
        if let Some((_, rest)) = html.split_once(r#"name="csrf" value=""#) {
            self.csrf = rest[..64].into();
        }
        Shown { status, headers, html }
    }
}

/// Makes a dead letter in `billing`, after two attempts, with markup in all that a user can write.
async fn failing_message(rig: &Rig) -> String {
    let message =
        json!({"body": MARKUP, "key": MARKUP, "tag": MARKUP, "headers": {MARKUP: MARKUP}});
    let (id, group) =
        (rig.topic("orders").publish([message]).await.remove(0), rig.group("billing"));
    for verdict in [
        json!({"delay": "0s", "reason": "gateway timeout"}),
        json!({"dead": true, "reason": MARKUP}),
    ] {
        group.nack(&group.take_with(1, json!({"consumer": "worker-1"})).await, verdict).await;
    }
    id
}
