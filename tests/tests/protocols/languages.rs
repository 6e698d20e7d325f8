//! The examples in other languages.

mod proxies;

use std::{
    process::{Command, ExitStatus},
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    http::{HeaderMap, StatusCode, Uri},
    response::IntoResponse,
};
use nix::sys::signal::Signal;
use reqwest::Method;
use rowmq_tests::{
    Authority, Broker, Database, Dialect, Http, Language, PATIENCE, Process, eventually,
    eventually_eq, run, temp_dir, tool,
};
use serde_json::{Value, json};
use tokio::{
    net::TcpListener,
    sync::{mpsc, oneshot},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

use crate::rig::*;

macro_rules! in_each_language {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            in_each_language!(@ $name: python Python, typescript TypeScript, go Go, java Java);
        }
    )+};
    (@ $name:ident: $($test:ident $language:ident),+) => {$(
        #[tokio::test]
        #[ignore = "needs the language's tools; use tests/run"]
        async fn $test() {
            super::$name(super::Language::$language).await;
        }
    )+};
}

in_each_language!(
    a_producer_waits_as_told_and_stores_once_and_stops_between_messages,
    a_consumer_rides_out_a_restart_and_leaves_cleanly,
    a_refusal_ends_a_program_and_so_does_a_signal_between_retries,
    a_producer_trusts_a_private_authority_only_when_told_to,
    a_consumer_shortens_its_wait_after_a_proxys_timeout,
);

const TOKEN: &str = "for-the-examples";
const AWKWARD: &str = "\"引号\" \\ \t\n\u{1} 🦀";

/// A running example. It is killed on drop.
pub struct Example(Process);

/// Starts the Python consumer. `token` is empty for an open broker. It nacks a binary body.
pub fn python_consumer(url: &str, token: &str, group: &str, topic: &str) -> Example {
    Example::start(Language::Python, url, token, &["consumer", group, topic])
}

impl Example {
    fn start(language: Language, url: &str, token: &str, words: &[&str]) -> Self {
        let mut command = language.example(words[0]);
        command.args(&words[1..]).env("ROWMQ_URL", url).env("ROWMQ_TOKEN", token);
        Self(Process::spawn(&format!("the {language:?} {}", words[0]), &mut command))
    }

    /// The bodies that a consumer has printed so far, with any repeats.
    pub fn bodies(&self) -> Vec<Value> {
        self.printed("received ").iter().map(|body| serde_json::from_str(body).unwrap()).collect()
    }

    /// Sends SIGTERM and waits until it ends.
    pub async fn terminate(&mut self) -> ExitStatus {
        self.0.signal(Signal::SIGTERM);
        self.0.wait().await
    }

    /// The rest of each finished line that starts with `prefix`.
    fn printed(&self, prefix: &str) -> Vec<String> {
        let rest = |line: &str| Some(line.strip_prefix(prefix)?.strip_suffix('\n')?.to_owned());
        self.0.log().split_inclusive('\n').filter_map(rest).collect()
    }

    async fn wait_for_line(&self, prefix: &str) {
        eventually(&format!("it says {prefix}"), async || !self.printed(prefix).is_empty()).await;
    }
}

async fn guarded_rig() -> Rig {
    let database = Database::new(Dialect::Sqlite).await;
    Rig { broker: Broker::on(&database).token(TOKEN).start().await, database }
}

/// Passes publishes on to a broker, and holds back each answer until the test has decided on it.
struct Gate {
    url: String,
    held: mpsc::Receiver<oneshot::Sender<Verdict>>,
    _server: AbortOnDropHandle<std::io::Result<()>>,
}

enum Verdict {
    Pass,
    RetryAfter(Duration),
}

impl Gate {
    async fn before(broker: &Broker) -> Self {
        let (sender, held) = mpsc::channel(1);
        let shared = Arc::new((Http::new(broker.url()), sender));
        let relay = async move |uri: Uri, headers: HeaderMap, body: String| {
            let mut http = shared.0.clone();
            for name in ["authorization", "content-type", "idempotency-key"] {
                http = http.with_header(name, headers[name].to_str().unwrap());
            }
            let answer = http.send(Method::POST, uri.path(), body).await.ok();
            let (decide, verdict) = oneshot::channel();
            shared.1.send(decide).await.unwrap();
            match verdict.await.unwrap() {
                Verdict::Pass => answer.to_string().into_response(),
                Verdict::RetryAfter(pause) => {
                    let header = [("retry-after", pause.as_secs().to_string())];
                    (StatusCode::SERVICE_UNAVAILABLE, header).into_response()
                }
            }
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let server =
            tokio::spawn(axum::serve(listener, Router::new().fallback(relay)).into_future());
        Self { url, held, _server: AbortOnDropHandle::new(server) }
    }

    /// Waits until the broker has carried out the next publish.
    async fn next(&mut self) -> impl FnOnce(Verdict) + use<> {
        let decide = timeout(PATIENCE, self.held.recv()).await.expect("a publish").unwrap();
        |verdict| assert!(decide.send(verdict).is_ok(), "the producer has hung up")
    }
}

async fn a_producer_waits_as_told_and_stores_once_and_stops_between_messages(language: Language) {
    let rig = guarded_rig().await;
    let (_, group) = rig.declare(json!({}), json!({})).await;
    let mut gate = Gate::before(&rig.broker).await;
    let words = ["producer", "orders", AWKWARD, "second", "never"];
    let mut producer = Example::start(language, &gate.url, TOKEN, &words);

    let (decide, pause) = (gate.next().await, Duration::from_secs(1));
    let refused = Instant::now();
    decide(Verdict::RetryAfter(pause));
    let decide = gate.next().await;
    // A timer may fire within its last millisecond.
    assert!(refused.elapsed() + Duration::from_millis(2) >= pause, "it did not wait");
    decide(Verdict::Pass);

    let decide = gate.next().await;
    producer.0.signal(Signal::SIGINT);
    producer.wait_for_line("stopping").await;
    decide(Verdict::Pass);
    assert_eq!(producer.0.wait().await.code(), Some(1));
    assert_eq!(producer.printed("error: "), ["stopped with 1 unsent"]);

    let mut plain = Example::start(language, rig.broker.url(), TOKEN, &words[..3]);
    assert!(plain.0.wait().await.success());
    let stored = group.consume(3).await;
    assert_eq!(texts(&stored, "body"), [AWKWARD, "second", AWKWARD]);
    let ids = [producer, plain].map(|it| it.printed("published ")).concat();
    assert_eq!(texts(&stored, "id"), ids);
    group.assert_drained().await;
}

async fn a_consumer_rides_out_a_restart_and_leaves_cleanly(language: Language) {
    let mut rig = guarded_rig().await;
    let (topic, group) = rig.declare(json!({}), json!({"lease": "1h"})).await;
    let words = ["consumer", "billing", "orders"];
    let mut consumer = Example::start(language, rig.broker.url(), TOKEN, &words);
    let bodies = [json!(AWKWARD), json!({"a": [1, -2.5, true, null, {}], "b": ""}), json!(7)];
    topic.publish([json!({"body": bodies[0]})]).await;
    eventually_eq("the acks", json!(1), async || group.stats().await["acked"].take()).await;

    rig.broker.kill();
    consumer.wait_for_line("retrying: ").await;
    rig.broker.restart().await;
    let binary = json!({"bodyBase64": "/w==", "maxAttempts": 1});
    topic.publish([json!({"body": bodies[1]}), binary, json!({"body": bodies[2]})]).await;
    eventually_eq("the bodies", &bodies, async || consumer.bodies()).await;

    assert!(consumer.terminate().await.success());
    assert_eq!(group.counts().await, Counts { dead: 1, ..Counts::NONE });
    assert_eq!(texts(&group.dead_letters().await, "reason"), ["the body is binary"]);
    assert!(group.consumers().await.is_empty(), "it is still registered");
}

async fn a_consumer_shortens_its_wait_after_a_proxys_timeout(language: Language) {
    let (rig, topic, _) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let proxy = proxies::ImpatientProxy::before(&rig.broker).await;
    let consumer = Example::start(language, &proxy.url, "", &["consumer", "billing", "orders"]);
    proxy.assert_client_adapts().await;
    topic.publish(numbered(0..1)).await;
    eventually_eq("the bodies", [0], async || consumer.bodies()).await;
}

async fn a_refusal_ends_a_program_and_so_does_a_signal_between_retries(language: Language) {
    let mut rig = guarded_rig().await;
    let words = ["consumer", "billing", "orders"];
    let mut refused = Example::start(language, rig.broker.url(), "wrong", &words);
    assert_eq!(refused.0.wait().await.code(), Some(1));
    assert!(refused.printed("error: 401 ").concat().contains("unauthorized"));

    rig.broker.kill();
    let mut waiting = Example::start(language, rig.broker.url(), TOKEN, &words);
    waiting.wait_for_line("retrying: ").await;
    waiting.0.signal(Signal::SIGINT);
    assert!(waiting.0.wait().await.success());
}

async fn a_producer_trusts_a_private_authority_only_when_told_to(language: Language) {
    let (authority, database) = (Authority::new().await, Database::new(Dialect::Sqlite).await);
    let identity = authority.issue("IP:127.0.0.1").await;
    let broker = Broker::on(&database).tls(identity.folder(), &authority).start().await;
    let rig = Rig { broker, database };
    let (_, group) = rig.declare(json!({}), json!({})).await;

    let wary = Example::start(language, rig.broker.url(), "", &["producer", "orders", "never"]);
    wary.wait_for_line("retrying: ").await;
    assert!(wary.printed("retrying: ")[0].contains("certif"));

    let (mut told, folder) = (language.example("producer"), temp_dir());
    told.args(["orders", "secretly"]).env("ROWMQ_URL", rig.broker.url()).env("ROWMQ_TOKEN", "");
    match language {
        Language::Python | Language::Go => told.env("SSL_CERT_FILE", authority.file()),
        Language::TypeScript => told.env("NODE_EXTRA_CA_CERTS", authority.file()),
        Language::Java => {
            let mut keytool = Command::new(tool("keytool"));
            let import = "-importcert -noprompt -keystore trust.p12 -storepass changeit -file";
            keytool.current_dir(&folder).args(import.split(' ')).arg(authority.file());
            run(keytool).await;
            let store = "-Djavax.net.ssl.trustStore";
            let options = format!("{store}=trust.p12 {store}Password=changeit");
            told.current_dir(&folder).env("JDK_JAVA_OPTIONS", options)
        }
    };
    run(told).await;
    assert_eq!(texts(&group.consume(1).await, "body"), ["secretly"]);
    group.assert_drained().await;
}

#[tokio::test]
#[ignore = "needs Python; use tests/run"]
async fn a_consumer_of_an_open_broker_creates_its_group() {
    let rig = Rig::start(Dialect::Sqlite).await;
    rig.topic("orders").publish(numbered(0..2)).await;
    let consumer = python_consumer(rig.broker.url(), "", "billing", "orders");
    eventually_eq("the bodies", [0, 1], async || consumer.bodies()).await;
}
