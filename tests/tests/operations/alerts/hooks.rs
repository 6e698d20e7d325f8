//! A web server on loopback that keeps what it is posted.

use std::{collections::HashMap, sync::Arc, time::Instant};

use axum::{
    Json, Router,
    extract::{Path, Query, State},
    http::StatusCode,
    response::{IntoResponse, Redirect, Response},
    routing::post,
};
use parking_lot::Mutex;
use rowmq_tests::eventually;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::rig::QUIET;

#[derive(Clone, Copy, Default)]
pub enum Manner {
    #[default]
    Accept,
    Fail,
    /// As DingTalk refuses.
    FailWith200,
    Hang,
    RedirectToOps,
    /// Answers 429 with this header.
    RetryAfter(&'static str),
}

#[derive(Clone, Default)]
pub struct Hook {
    manner: Manner,
    pub attempts: usize,
    /// When each attempt arrived.
    pub times: Vec<Instant>,
    pub query: HashMap<String, String>,
    pub accepted: Vec<Value>,
}

type Shared = Arc<Mutex<HashMap<String, Hook>>>;

pub struct Hooks {
    base: String,
    hooks: Shared,
}

impl Hooks {
    /// Stands for the credential in a webhook's URL.
    pub const SECRET: &str = "hunter2";

    pub async fn start() -> Self {
        let (listener, hooks) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), Shared::default());
        let base = format!("http://{}", listener.local_addr().unwrap());
        let router = Router::new().route("/{name}", post(answer)).with_state(hooks.clone());
        tokio::spawn(async move { axum::serve(listener, router).await });
        Self { base, hooks }
    }

    pub fn url(&self, name: &str) -> String {
        format!("{}/{name}?access_token={}", self.base, Self::SECRET)
    }

    pub fn channel(&self, name: &str, form: &str) -> Value {
        json!({"name": name, "type": form, "url": self.url(name), "default": true})
    }

    pub fn settings(&self) -> Value {
        json!({"channels": [self.channel("ops", "Webhook")]})
    }

    pub fn set(&self, name: &str, manner: Manner) {
        self.hooks.lock().entry(name.to_owned()).or_default().manner = manner;
    }

    pub fn get(&self, name: &str) -> Hook {
        self.hooks.lock().get(name).cloned().unwrap_or_default()
    }

    /// Waits until `count` bodies are accepted, and gives the last of them.
    pub async fn nth(&self, name: &str, count: usize) -> Value {
        let what = format!("{name} has {count} notices");
        eventually(&what, async || self.get(name).accepted.len() >= count).await;
        self.get(name).accepted.swap_remove(count - 1)
    }

    /// Checks that `ops` gets these notices, as `EVENT KIND`, and no more.
    pub async fn expect(&self, notices: &[&str]) {
        if !notices.is_empty() {
            self.nth("ops", notices.len()).await;
        }
        tokio::time::sleep(QUIET).await;
        let words = |it: &Value| format!("{} {}", it["event"], it["kind"]).replace('"', "");
        assert_eq!(Vec::from_iter(self.get("ops").accepted.iter().map(words)), notices);
    }
}

async fn answer(
    State(hooks): State<Shared>,
    Path(name): Path<String>,
    Query(query): Query<HashMap<String, String>>,
    Json(body): Json<Value>,
) -> Response {
    let manner = {
        let mut hooks = hooks.lock();
        let hook = hooks.entry(name).or_default();
        (hook.attempts, hook.query) = (hook.attempts + 1, query);
        hook.times.push(Instant::now());
        hook.accepted.extend(matches!(hook.manner, Manner::Accept).then_some(body));
        hook.manner
    };
    match manner {
        Manner::Accept => Json(json!({"errcode": 0, "errmsg": "ok"})).into_response(),
        Manner::Fail => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        Manner::FailWith200 => Json(json!({"errcode": 310_000})).into_response(),
        Manner::RetryAfter(time) => {
            (StatusCode::TOO_MANY_REQUESTS, [("retry-after", time)]).into_response()
        }
        Manner::Hang => std::future::pending().await,
        Manner::RedirectToOps => Redirect::temporary("/ops").into_response(),
    }
}
