//! A broker lets a token in by its cached catalog, and the request's batch has the last word. These
//! tests change a token through one broker, and at once use it on another that has cached it.

use rowmq_tests::eventually;

use super::*;

on_each_database!(a_scoped_token_costs_no_more_statements_than_the_admin_token);
on_each_server!(
    a_revoked_token_changes_nothing_and_learns_nothing,
    a_narrowed_token_loses_a_right_and_a_widened_token_gains_it,
    a_secret_that_passes_to_another_token_goes_on_under_the_new_name,
    a_revoked_token_closes_its_socket,
    a_receive_that_waits_on_another_broker_is_refused,
);

const SECRET: &str = "the-secret-of-app";
const PUBLISH: &str = "/v1/topics/orders/messages";

struct Pair {
    rig: Rig,
    other: Broker,
    /// Calls the other broker with [`SECRET`].
    app: Http,
}

impl Pair {
    async fn start(dialect: Dialect) -> Self {
        let rig = guarded(dialect).await;
        let other = Broker::on(&rig.database).token(ADMIN).start().await;
        Self { app: other.http().with_token(SECRET), rig, other }
    }

    /// Gives [`SECRET`] to the token `name`, and lets the other broker cache that.
    async fn issue(&self, name: &str) {
        put_token(&self.rig, name, json!({})).await;
        self.app.get("/v1/topics/orders").await.ok();
    }

    async fn revoke(&self, name: &str) {
        self.rig.http().delete(&format!("/v1/tokens/{name}")).await.assert_status(204);
    }
}

async fn put_token(rig: &Rig, name: &str, changes: Value) {
    let spec = json!({
        "publish": ["orders", "missing"],
        "consume": ["billing", "missing"],
        "sha256": TokenSpec::hash(SECRET),
    });
    rig.http().put(&format!("/v1/tokens/{name}"), merged(spec, changes)).await.ok();
}

async fn open_socket(broker: &Broker, token: &str) -> Socket {
    let bearer = format!("Bearer {token}");
    Socket::open(broker, "/v1/stream", &[("authorization", &bearer)]).await.unwrap()
}

fn publish_frame() -> Value {
    json!({"id": 1, "topic": "orders", "publish": {"body": 0}})
}

async fn statements(broker: &Broker, work: impl Future<Output = Value>) -> u64 {
    let [before] = broker.metrics(["statements_total"]).await;
    let answer = work.await;
    let [after] = broker.metrics(["statements_total"]).await;
    assert!(answer.get("problem").is_none(), "{answer}");
    (after - before) as u64
}

/// Background jobs add statements now and then, so the cheapest attempts are compared.
async fn assert_no_dearer(what: &str, mut cost: impl AsyncFnMut(usize) -> u64) {
    let (mut admin, mut scoped) = (u64::MAX, u64::MAX);
    for attempt in 0..200 {
        if attempt < 8 {
            admin = admin.min(cost(0).await);
            continue;
        }
        scoped = scoped.min(cost(1).await);
        if scoped <= admin {
            return;
        }
    }
    panic!("{what} takes {scoped} statements with a scoped token, and {admin} with the admin's");
}

async fn a_scoped_token_costs_no_more_statements_than_the_admin_token(dialect: Dialect) {
    let rig = guarded(dialect).await;
    put_token(&rig, "app", json!({})).await;
    let callers = [ADMIN, SECRET].map(|token| rig.http().with_token(token));
    for (path, request) in [
        ("/v1/groups/billing/receive", json!({})),
        ("/v1/groups/billing/ack", json!({"receipts": []})),
        ("/v1/groups/billing/nack", json!({"receipts": []})),
        ("/v1/groups/billing/release", json!({"receipts": []})),
        ("/v1/groups/billing/extend", json!({"receipts": [], "lease": "1m"})),
        (PUBLISH, json!({"body": 0})),
    ] {
        assert_no_dearer(path, async |caller| {
            let call = async { callers[caller].post(path, request.clone()).await.ok() };
            statements(&rig.broker, call).await
        })
        .await;
    }
    let mut sockets =
        [open_socket(&rig.broker, ADMIN).await, open_socket(&rig.broker, SECRET).await];
    assert_no_dearer("a frame", async |caller| {
        let call = async {
            sockets[caller].send(publish_frame()).await;
            sockets[caller].json().await
        };
        statements(&rig.broker, call).await
    })
    .await;
}

async fn a_revoked_token_changes_nothing_and_learns_nothing(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    let (topic, group) = (pair.rig.topic("orders"), pair.rig.group("billing"));
    group.put(json!({"subscriptions": [{"topic": "orders"}], "lease": "1h"})).await.ok();
    topic.publish(numbered(0..2)).await;
    let held = group.take(1).await;
    let (receipts, counts) = (texts(&held, "receipt"), group.counts().await);
    let reply = json!([{"topic": "orders", "body": 0}]);
    for (path, request) in [
        (PUBLISH, json!({"body": 0})),
        (PUBLISH, json!({"misspelt": 0})),
        ("/v1/topics/missing/messages", json!({"body": 0})),
        ("/v1/topics/orders/raw", json!([])),
        ("/v1/groups/billing/receive", json!({"ack": receipts, "consumer": "thief"})),
        ("/v1/groups/billing/receive", json!({"topics": ["missing"]})),
        ("/v1/groups/missing/receive", json!({})),
        ("/v1/groups/billing/ack", json!({"receipts": receipts})),
        ("/v1/groups/billing/ack", json!({"receipts": receipts, "publish": reply})),
        ("/v1/groups/billing/ack", json!({"receipts": ["none"]})),
        ("/v1/groups/billing/nack", json!({"receipts": receipts, "dead": true})),
        ("/v1/groups/billing/release", json!({"receipts": receipts})),
        ("/v1/groups/billing/extend", json!({"receipts": receipts, "lease": "1ms"})),
        ("/v1/groups/missing/extend", json!({"receipts": receipts})),
        ("/v1/groups/billing/dead-letters/replay", json!({"all": true})),
        ("/v1/groups/billing/stats", json!({})),
    ] {
        // To the raw route, `[]` is then a batch of no events, which needs no commit.
        let app = pair.app.with_header("content-type", "application/cloudevents-batch+json");
        pair.issue("app").await;
        pair.revoke("app").await;
        let answer = app.send(Method::POST, path, request.to_string()).await;
        assert_eq!(answer.status, 401, "{path} {request}: {}", answer.text);
    }
    assert_eq!(group.counts().await, counts);
    assert_eq!(group.consumers().await.len(), 0);
    pair.rig.topic("missing").get().await.refused(404, "not_found");
    group.ack(&held).await;

    // A broker saves its producers together, so the revoked token would be listed by then.
    let last = pair.other.http().with_header("rowmq-client", "last");
    Topic::new(&last, "orders").publish(numbered(0..1)).await;
    let producers = async || pair.rig.http().get("/v1/registry/producers").await.text;
    eventually("the producer is listed", async || producers().await.contains("\"last\"")).await;
    assert!(!producers().await.contains("\"app\""));
}

async fn a_narrowed_token_loses_a_right_and_a_widened_token_gains_it(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    pair.issue("app").await;
    for (list, path, request) in [
        ("publish", PUBLISH, json!({"body": 0})),
        ("consume", "/v1/groups/billing/receive", json!({})),
        ("consume", "/v1/groups/billing/ack", json!({"receipts": []})),
    ] {
        put_token(&pair.rig, "app", json!({list: []})).await;
        pair.app.post(path, request.clone()).await.refused(403, "forbidden");
        put_token(&pair.rig, "app", json!({})).await;
        pair.app.post(path, request).await.ok();
    }

    pair.rig.topic("orders").publish(numbered(0..1)).await;
    let held = Group::new(&pair.app, "billing").take(1).await;
    let reply = json!([{"topic": "orders", "body": 0}]);
    let ack = json!({"receipts": texts(&held, "receipt"), "publish": reply});
    put_token(&pair.rig, "app", json!({"publish": []})).await;
    pair.app.post("/v1/groups/billing/ack", ack.clone()).await.refused(403, "forbidden");
    put_token(&pair.rig, "app", json!({})).await;
    pair.app.post("/v1/groups/billing/ack", ack).await.ok();
}

async fn a_secret_that_passes_to_another_token_goes_on_under_the_new_name(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    let pass_on = async |from, to| {
        pair.revoke(from).await;
        put_token(&pair.rig, to, json!({})).await;
    };
    let sender = async |id: &Value| {
        let mut message = pair.rig.http().get(&format!("/v1/messages/{}", text(id))).await.ok();
        message["trace"]["publishedBy"]["token"].take()
    };
    pair.issue("first").await;
    let mut socket = open_socket(&pair.other, SECRET).await;

    pass_on("first", "second").await;
    let published = pair.app.post(PUBLISH, json!({"body": 0})).await.ok();
    assert_eq!(sender(&published["ids"][0]).await, "second");

    pass_on("second", "third").await;
    socket.send(publish_frame()).await;
    assert_eq!(sender(&socket.json().await["result"]["ids"][0]).await, "third");

    pass_on("third", "fourth").await;
    assert_eq!(Group::new(&pair.app, "billing").take(2).await.len(), 2);
}

async fn a_revoked_token_closes_its_socket(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    let ack = json!({"group": "billing", "ack": {"receipts": []}});
    for frame in [publish_frame(), ack, json!({"group": "billing", "credit": 1}), json!([])] {
        pair.issue("app").await;
        let mut socket = open_socket(&pair.other, SECRET).await;
        pair.revoke("app").await;
        socket.send(&frame).await;
        assert_eq!(socket.next().await, Err(Some(1008)), "{frame}");
    }
    pair.rig.group("billing").assert_drained().await;
}

async fn a_receive_that_waits_on_another_broker_is_refused(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    pair.issue("app").await;
    let waiting = Group::new(&pair.app, "billing").start_waiting("c").await;
    let mut socket = open_socket(&pair.other, SECRET).await;
    socket.send(json!({"id": 1, "group": "billing", "subscribe": {}})).await;
    assert_eq!(socket.json().await, json!({"id": 1, "result": {}}));

    put_token(&pair.rig, "app", json!({"consume": []})).await;
    pair.rig.topic("orders").publish(numbered(0..2)).await;
    waiting.await.unwrap().refused(403, "forbidden");
    assert_eq!(socket.json().await["problem"]["code"], "forbidden");
    assert_eq!(integers(&pair.rig.group("billing").take(2).await, "attempt"), [1, 1]);
}
