//! Calls [every route](super::routes) with no token, a wrong one, a revoked one and one that is
//! scoped elsewhere, and with read-only access. Nothing may change, and no secret may show.

use std::cell::RefCell;

use reqwest::Method;
use rowmq_tests::{
    Answer, Broker, Database, Dialect, Http, Port, on_each_database, workspace_root,
};
use serde_json::{Value, json};

use super::routes::{OpenTo::*, *};
use crate::rig::*;

on_each_database!(no_stranger_gets_in_and_no_secret_gets_out);

const ADMIN: &str = "the-admins-secret";
const PASSWORD: &str = "the-password-of-ann";
const WRONG: &str = "a-mistyped-secret";
const WEBHOOK_KEY: &str = "a-webhooks-key";
/// The body of every message that is stored.
const PRIVATE: &str = "private-words";

struct Scene {
    rig: Rig,
    message: String,
    transaction: String,
    /// All that the broker has answered.
    heard: RefCell<String>,
}

struct Stranger {
    token: Option<String>,
    /// Its token is good, for other topics and groups.
    is_known: bool,
    /// It has read-only access to everything.
    is_reader: bool,
    /// Its token is that of a viewer's session.
    is_viewer: bool,
}

impl Stranger {
    fn secret(&self) -> &str {
        self.token.as_deref().unwrap_or_default()
    }

    fn is_let_in(&self, open: OpenTo) -> bool {
        open == Anyone || (open == AnyToken && self.is_known)
    }
}

async fn no_stranger_gets_in_and_no_secret_gets_out(dialect: Dialect) {
    let scene = Scene::set(dialect).await;
    let http = scene.rig.http();
    let issue = async |name: &str, scope| {
        text(&http.put(&format!("/v1/tokens/{name}"), scope).await.ok()["token"]).to_owned()
    };
    let revoked = issue("revoked", json!({"publish": ["orders"], "consume": ["orders"]})).await;
    let elsewhere = issue("elsewhere", json!({"publish": ["other"], "consume": ["other"]})).await;
    http.delete("/v1/tokens/revoked").await.assert_status(204);
    let session =
        http.post("/v1/sessions", json!({"user": "ann", "password": PASSWORD})).await.ok();
    let session = text(&session["token"]);
    http.with_token(session).delete("/v1/sessions/current").await.assert_status(204);

    let before = scene.state().await;
    for token in [None, Some(WRONG), Some(&revoked), Some(session), Some(&elsewhere)] {
        let is_known = token == Some(&elsewhere);
        let stranger = Stranger {
            token: token.map(str::to_owned),
            is_known,
            is_reader: false,
            is_viewer: false,
        };
        scene.call_api(&stranger).await;
        scene.call_stream(&stranger).await;
        scene.call_xxl(&stranger).await;
        scene.call_kapok(&stranger).await;
        scene.call_console(&stranger).await;
    }
    assert_eq!(scene.state().await, before);
    assert!(!scene.heard.borrow().contains(PRIVATE), "a stranger has seen a message");

    for path in ["/metrics", "/v1/settings", "/v1/audit", "/v1/alerts", "/v1/tokens", "/v1/users"] {
        scene.note(http.get(path).await).assert_status(200);
    }
    let shown = scene.heard.take() + &scene.rig.broker.log();
    let password = (dialect != Dialect::Sqlite).then(|| scene.rig.database.password());
    let secrets = [ADMIN, WRONG, WEBHOOK_KEY, PASSWORD, &revoked, &elsewhere, session];
    for secret in secrets.into_iter().chain(password) {
        let in_hex = String::from_iter(secret.bytes().map(|byte| format!("{byte:02x}")));
        let leak = shown.lines().find(|line| line.contains(secret) || line.contains(&in_hex));
        assert_eq!(leak, None);
    }
}

#[tokio::test]
async fn a_reader_sees_no_message_and_changes_nothing() {
    let scene = Scene::set(Dialect::Sqlite).await;
    let (http, group) = (scene.rig.http(), scene.rig.group("orders"));
    http.put("/v1/applications/orders", json!({})).await.ok();
    group.nack(&group.take(1).await, json!({"dead": true, "reason": PRIVATE})).await;
    let token = http.put("/v1/tokens/orders", json!({"read": true})).await.ok();
    let viewer = json!({"role": "Viewer", "password": PASSWORD});
    http.put("/v1/users/vera", viewer).await.ok();
    let session =
        http.post("/v1/sessions", json!({"user": "vera", "password": PASSWORD})).await.ok();

    let before = scene.state().await;
    for (issued, is_viewer) in [(&token, false), (&session, true)] {
        let token = Some(text(&issued["token"]).to_owned());
        let reader = Stranger { token, is_known: true, is_reader: true, is_viewer };
        scene.call_api(&reader).await;
        scene.call_stream(&reader).await;
        // The other protocols take no session.
        let in_other_protocols =
            Stranger { is_known: !is_viewer, token: reader.token.clone(), ..reader };
        scene.call_xxl(&in_other_protocols).await;
        scene.call_kapok(&in_other_protocols).await;
        match is_viewer {
            true => scene.call_console_as_viewer(&reader).await,
            false => scene.call_console(&reader).await,
        }
    }
    assert_eq!(scene.state().await, before);
    for hidden in [PRIVATE, text(&token["sha256"]), "log-level"] {
        assert!(!scene.heard.borrow().contains(hidden), "a reader has seen {hidden}");
    }
}

impl Scene {
    /// Everything is called `orders`, so that any route finds its object under that name.
    async fn set(dialect: Dialect) -> Self {
        let database = Database::migrated(dialect).await;
        let url = format!("http://{}/hook?key={WEBHOOK_KEY}", Port::reserve());
        let alerts = json!({"channels": [{"name": "ops", "type": "Webhook", "url": url}]});
        let broker = Broker::on(&database).token(ADMIN).flag("--compat", "xxl-mq,kapokmq");
        let broker = broker.flag("--log-level", "trace").env("ROWMQ_ALERTS", alerts.to_string());
        let rig = Rig { broker: broker.start().await, database };
        rig.add_group("orders", json!({})).await;
        rig.http().put("/v1/users/ann", json!({"password": PASSWORD})).await.ok();
        let messages = [json!({"body": PRIVATE, "delay": "1h"}), json!({"body": PRIVATE})];
        let message = rig.topic("orders").publish(messages).await.remove(0);
        let half = json!([{"topic": "orders", "body": PRIVATE}]);
        let prepare = json!({"producer": "orders", "checkAfter": "1ms", "messages": half});
        let transaction =
            text(&rig.http().post("/v1/transactions", prepare).await.ok()["id"]).into();
        Self { rig, message, transaction, heard: RefCell::default() }
    }

    async fn state(&self) -> (Counts, Vec<Value>) {
        let (group, message) = (self.rig.group("orders"), format!("/v1/messages/{}", self.message));
        let mut state = Vec::new();
        for path in ["/v1/audit", "/v1/transactions", &group.consumers_path(), &message] {
            state.push(self.rig.http().get(path).await.ok());
        }
        (group.counts().await, state)
    }

    fn note(&self, answer: Answer) -> Answer {
        self.heard.borrow_mut().extend([&answer.text, "\n"]);
        answer
    }

    /// Sends the stranger's token, if it has one, as `prefix` and the token in `header`.
    fn http(&self, stranger: &Stranger, header: &'static str, prefix: &str) -> Http {
        let http = Http::new(self.rig.broker.url());
        stranger
            .token
            .iter()
            .fold(http, |http, it| http.with_header(header, &format!("{prefix}{it}")))
    }

    async fn call_api(&self, stranger: &Stranger) {
        let http = self.http(stranger, "authorization", "Bearer ");
        for &(methods, path, body, open) in API.iter().filter(|it| it.1 != "/v1/stream") {
            if stranger.is_viewer && OWN_ACCOUNT.contains(&path) {
                continue;
            }
            let may_get = stranger.is_reader && OPEN_TO_READERS.contains(&path);
            let id = if path.contains("transactions") { &self.transaction } else { &self.message };
            let path =
                path.replace("{name}", "orders").replace("{group}", "orders").replace("{id}", id);
            for method in methods.split(' ') {
                let answer = self.note(http.send(method.parse().unwrap(), &path, body).await);
                if may_get && method == "GET" {
                    answer.assert_status(200);
                    continue;
                }
                match (stranger.is_let_in(open), stranger.is_known) {
                    (true, _) => answer.ok(),
                    (false, true) => answer.refused(403, "forbidden"),
                    (false, false) => answer.refused(401, "unauthorized"),
                };
                let may_list = stranger.is_reader && method == "GET";
                assert!(
                    !answer.text.contains(&self.transaction) || answer.status != 200 || may_list,
                    "{answer}"
                );
            }
        }
    }

    async fn call_stream(&self, stranger: &Stranger) {
        let bearer = format!("Bearer {}", stranger.secret());
        let headers = Vec::from_iter(stranger.token.iter().map(|_| ("authorization", &*bearer)));
        let opened = Socket::open(&self.rig.broker, "/v1/stream", &headers).await;
        if !stranger.is_known {
            return assert_eq!(opened.err(), Some(401));
        }
        let mut socket = opened.unwrap();
        for (verb, value) in FRAMES {
            let object = if verb == "publish" { "topic" } else { "group" };
            socket.send(format!(r#"{{"id": 1, "{object}": "orders", "{verb}": {value}}}"#)).await;
            let answer = socket.json().await;
            // These two act on a subscription, and there can be none.
            let code =
                if matches!(verb, "credit" | "unsubscribe") { "not_found" } else { "forbidden" };
            assert_eq!(answer["problem"]["code"], code, "{verb}: {answer}");
            *self.heard.borrow_mut() += &answer.to_string();
        }
    }

    /// Replays the recorded calls of both dialects, in which the application becomes `orders`.
    async fn call_xxl(&self, stranger: &Stranger) {
        let http = self.http(stranger, "xxl-mq-access-token", "");
        let in_body = Http::new(self.rig.broker.url());
        for (version, http) in [("1.4.1", &in_body), ("1.9.1", &http)] {
            let file = workspace_root().join(format!("tests/fixtures/xxl-mq-{version}.jsonl"));
            let calls = std::fs::read_to_string(file).unwrap();
            assert!(XXL_METHODS.iter().all(|method| calls.contains(method)));
            let calls = Vec::from_iter(calls.lines().map(|line| line.parse::<Value>().unwrap()));
            let send = async |http: &Http, call: &Value, secret| {
                let request = text(&call["request"]).replace("shop", "orders");
                http.send(Method::POST, text(&call["path"]), request.replace("secret1", secret))
                    .await
            };
            // The instance is registered meanwhile, so that its reports concern the group.
            let own = self.rig.http().with_header("xxl-mq-access-token", ADMIN);
            let mut registering = calls.iter().filter(|call| call.to_string().contains("registry"));
            send(&own, registering.next().unwrap(), ADMIN).await;
            for call in &calls {
                let answer = self.note(send(http, call, stranger.secret()).await);
                let words = if stranger.is_known { "may not" } else { "accessToken invalid" };
                assert!(answer.text.contains(words), "{call}: {answer}");
            }
            send(&own, registering.next_back().unwrap(), ADMIN).await;
        }
    }

    async fn call_kapok(&self, stranger: &Stranger) {
        let http = self.http(stranger, "secretkey", "");
        for (path, open) in KAPOK_FORMS {
            let form = "topic=orders&messageData=1&delayTime=0";
            let answer = self.note(http.send(Method::POST, path, form).await);
            assert_eq!(answer.ok()["code"] != -1, stranger.is_let_in(open), "{answer}");
        }
        for path in KAPOK_SOCKETS {
            let path = path.replace("{topic}", "orders").replace("{id}", "stranger");
            let mut socket = Socket::open(&self.rig.broker, &path, &[]).await.unwrap();
            socket.text().await;
            socket.send(stranger.secret()).await;
            assert_eq!(socket.text().await, "Secret key matching error", "{path}");
        }
    }

    async fn call_console_as_viewer(&self, viewer: &Stranger) {
        let http = self.http(viewer, "cookie", "rowmq_session=");
        let overview = http.get("/").await.text;
        let csrf = &overview.split_once(r#"name="csrf" value=""#).unwrap().1[..64];
        for page in pages().iter().filter(|page| !PUBLIC_PAGES.contains(&page.as_str())) {
            let path = format!("/{page}?name=orders&topic=orders&id={}", self.message);
            if VIEWER_PAGES.contains(&page.as_str()) {
                self.note(http.get(&path).await).assert_status(200);
                continue;
            }
            for method in [Method::GET, Method::POST] {
                let answer = self.note(http.send(method, &path, format!("csrf={csrf}")).await);
                let is_refused = answer.status == 403 && answer.text.contains("A viewer sees no");
                assert!(is_refused || answer.status == 405, "{answer}");
            }
        }
    }

    /// The client follows the console's redirect.
    async fn call_console(&self, stranger: &Stranger) {
        let http = self.http(stranger, "cookie", "rowmq_session=");
        let http = http.with_header("authorization", &format!("Bearer {}", stranger.secret()));
        for page in pages().iter().filter(|page| !PUBLIC_PAGES.contains(&page.as_str())) {
            let path = format!("/{page}?name=orders&topic=orders&id={}", self.message);
            let mut taken = 0;
            for method in [Method::GET, Method::POST] {
                let answer = self.note(http.send(method, &path, "").await);
                let is_sign_in = answer.text.contains("<h1>Sign in");
                assert!(is_sign_in || answer.status == 405, "{answer}");
                taken += usize::from(is_sign_in);
            }
            assert!(taken > 0, "{page} takes nothing");
        }
    }
}
