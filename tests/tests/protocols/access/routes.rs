//! Every route of every protocol. A test fails while one is missing here.

use std::collections::BTreeSet;

use rowmq_tests::{Dialect, workspace_root};

use crate::rig::*;

#[derive(Clone, Copy, PartialEq)]
pub enum OpenTo {
    Anyone,
    /// Any token is answered, and shown nothing outside its scope.
    AnyToken,
    Owners,
}
use OpenTo::*;

const PREPARE: &str = r#"{"producer": "checkout", "messages": [{"topic": "orders", "body": 1}]}"#;
const RECEIPTS: &str = r#"{"receipts": []}"#;

/// The methods, the path, a body, and who is let in.
#[rustfmt::skip]
pub const API: &[(&str, &str, &str, OpenTo)] = &[
    ("GET", "/healthz", "", Anyone),
    ("GET", "/readyz", "", Anyone),
    ("GET", "/v1/openapi.json", "", Anyone),
    ("POST", "/v1/sessions", r#"{"user": "ann", "password": "the-password-of-ann"}"#, Anyone),
    ("GET", "/v1/cluster", "", AnyToken),
    ("GET", "/v1/registry/brokers", "", AnyToken),
    ("GET", "/v1/stream", "", AnyToken),
    ("GET", "/v1/transactions", "", AnyToken),
    ("POST", "/v1/producers/{name}/checks", "", AnyToken),
    ("GET", "/metrics", "", Owners),
    ("GET", "/v1/alerts", "", Owners),
    ("GET", "/v1/applications", "", Owners),
    ("GET PUT DELETE", "/v1/applications/{name}", "", Owners),
    ("GET", "/v1/audit", "", Owners),
    ("GET", "/v1/groups", "", Owners),
    ("GET PUT DELETE", "/v1/groups/{name}", "", Owners),
    ("POST", "/v1/groups/{name}/ack", RECEIPTS, Owners),
    ("GET", "/v1/groups/{name}/dead-letters", "", Owners),
    ("GET", "/v1/groups/{name}/dead-letters/reasons", "", Owners),
    ("POST", "/v1/groups/{name}/dead-letters/replay", r#"{"all": true}"#, Owners),
    ("GET", "/v1/groups/{name}/discards", "", Owners),
    ("POST", "/v1/groups/{name}/extend", RECEIPTS, Owners),
    ("GET DELETE", "/v1/groups/{name}/manager", "", Owners),
    ("POST", "/v1/groups/{name}/nack", RECEIPTS, Owners),
    ("POST", "/v1/groups/{name}/pause", "", Owners),
    ("POST", "/v1/groups/{name}/receive", "", Owners),
    ("POST", "/v1/groups/{name}/release", RECEIPTS, Owners),
    ("POST", "/v1/groups/{name}/resume", "", Owners),
    ("POST", "/v1/groups/{name}/seek", r#"{"to": "latest"}"#, Owners),
    ("GET", "/v1/groups/{name}/stats", "", Owners),
    ("GET", "/v1/messages", "", Owners),
    ("POST", "/v1/messages/dead", "", Owners),
    ("POST", "/v1/messages/delete", "", Owners),
    ("POST", "/v1/messages/done", "", Owners),
    ("POST", "/v1/messages/retry", "", Owners),
    ("GET PATCH DELETE", "/v1/messages/{id}", "", Owners),
    ("POST", "/v1/messages/{id}/cancel", "", Owners),
    ("GET", "/v1/outbox/rejected", "", Owners),
    ("DELETE", "/v1/outbox/rejected/{id}", "", Owners),
    ("PUT", "/v1/password", "", Owners),
    ("GET", "/v1/registry/groups/{group}/consumers", "", Owners),
    ("PUT DELETE", "/v1/registry/groups/{group}/consumers/{id}", "", Owners),
    ("GET", "/v1/registry/producers", "", Owners),
    ("GET", "/v1/report", "", Owners),
    ("DELETE", "/v1/sessions/current", "", Owners),
    ("GET", "/v1/settings", "", Owners),
    ("GET", "/v1/tail", "", Owners),
    ("GET", "/v1/tokens", "", Owners),
    ("GET PUT DELETE", "/v1/tokens/{name}", "", Owners),
    ("GET DELETE", "/v1/tokens/{name}/manager", "", Owners),
    ("GET", "/v1/topics", "", Owners),
    ("GET PUT DELETE", "/v1/topics/{name}", "", Owners),
    ("GET", "/v1/topics/{name}/discards", "", Owners),
    ("GET DELETE", "/v1/topics/{name}/manager", "", Owners),
    ("POST", "/v1/topics/{name}/messages", r#"{"body": 1}"#, Owners),
    ("POST", "/v1/topics/{name}/raw", "1", Owners),
    ("POST", "/v1/transactions", PREPARE, Owners),
    ("GET", "/v1/transactions/{id}", "", Owners),
    ("POST", "/v1/transactions/{id}/commit", "", Owners),
    ("POST", "/v1/transactions/{id}/rollback", "", Owners),
    ("GET", "/v1/users", "", Owners),
    ("GET PUT DELETE", "/v1/users/{name}", "", Owners),
];

/// The paths that a viewer and a token with `read` may `GET`, beside those that any token may use.
pub const OPEN_TO_READERS: [&str; 14] = [
    "/metrics",
    "/v1/alerts",
    "/v1/applications",
    "/v1/applications/{name}",
    "/v1/groups",
    "/v1/groups/{name}",
    "/v1/groups/{name}/manager",
    "/v1/groups/{name}/stats",
    "/v1/registry/groups/{group}/consumers",
    "/v1/registry/producers",
    "/v1/report",
    "/v1/topics",
    "/v1/topics/{name}",
    "/v1/topics/{name}/manager",
];

/// The paths with which a person manages their own session and password.
pub const OWN_ACCOUNT: [&str; 2] = ["/v1/password", "/v1/sessions/current"];

/// The verbs of the WebSocket, each with its value.
pub const FRAMES: [(&str, &str); 8] = [
    ("publish", r#"{"body": 1}"#),
    ("subscribe", "{}"),
    ("credit", "1"),
    ("unsubscribe", "{}"),
    ("ack", RECEIPTS),
    ("nack", RECEIPTS),
    ("release", RECEIPTS),
    ("extend", RECEIPTS),
];

pub const XXL_METHODS: [&str; 6] =
    ["registry", "registryRemove", "produce", "pullPreCheck", "pullAndLock", "consume"];

pub const KAPOK_FORMS: [(&str, OpenTo); 2] =
    [("/Producer/Send", Owners), ("/Registry/GetNodes", AnyToken)];
pub const KAPOK_SOCKETS: [&str; 2] =
    ["/Producers/Conn/{topic}/{id}", "/Consumers/Conn/{topic}/{id}"];

/// Every other page of the console needs a session.
pub const PUBLIC_PAGES: [&str; 4] = ["sign-in", "sign-out", "preferences", "draft"];

/// The other pages that a viewer may open.
pub const VIEWER_PAGES: [&str; 10] = [
    "",
    "topics",
    "topic",
    "groups",
    "group",
    "transactions",
    "cluster",
    "applications",
    "help",
    "password",
];

/// The lines of a source file from the one that has `start` to the end of its block.
fn block(file: &str, start: &str) -> Vec<String> {
    let source = std::fs::read_to_string(workspace_root().join(file)).unwrap();
    let lines = source.lines().skip_while(|line| !line.contains(start)).skip(1);
    let lines = Vec::from_iter(lines.take_while(|line| !line.starts_with('}')).map(str::to_owned));
    assert!(!lines.is_empty(), "{file} has no {start}");
    lines
}

fn quoted(line: &str) -> Option<String> {
    line.split('"').nth(1).map(str::to_owned)
}

/// The console's own table.
pub fn pages() -> Vec<String> {
    let table = block("broker/console/src/pages/mod.rs", "static ALL");
    table.iter().filter_map(|line| quoted(line)).collect()
}

fn set<T: ToString>(items: impl IntoIterator<Item = T>) -> BTreeSet<String> {
    items.into_iter().map(|item| item.to_string()).collect()
}

#[tokio::test]
async fn no_route_is_missing() {
    // The router and the document are built from one table.
    let document = Rig::start(Dialect::Sqlite).await.http().get("/v1/openapi.json").await.ok();
    let served = document["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
        methods.as_object().unwrap().keys().map(move |it| format!("{} {path}", it.to_uppercase()))
    });
    let listed = API.iter().flat_map(|(methods, path, ..)| {
        methods.split(' ').map(move |method| format!("{method} {path}"))
    });
    assert_eq!(set(served), set(listed));

    let fields = block("api/src/stream.rs", "struct Fields");
    let fields = fields.iter().filter_map(|line| line.trim().split(':').next());
    let others = ["id", "topic", "group", "idempotency_key"];
    assert_eq!(set(fields), set(FRAMES.map(|it| it.0).into_iter().chain(others)));

    let methods = block("broker/compat/src/xxl/envelope.rs", "enum Method");
    let methods = methods.iter().map(|line| line.trim().trim_end_matches(',').to_lowercase());
    assert_eq!(set(methods), set(XXL_METHODS.map(str::to_lowercase)));

    let routes = block("broker/compat/src/kapok/mod.rs", "fn router");
    let listed = KAPOK_FORMS.map(|it| it.0).into_iter().chain(KAPOK_SOCKETS);
    assert_eq!(set(routes.iter().filter_map(|line| quoted(line))), set(listed));

    let merges = |file| block(file, "fn router").concat().matches(".merge(").count();
    assert_eq!(merges("broker/src/serve.rs"), ["compat", "probes", "peers", "console"].len());
    assert_eq!(merges("broker/compat/src/lib.rs"), ["xxl", "kapok"].len());
}
