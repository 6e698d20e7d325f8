//! Tokens that may do less than the admin's.

mod cached;

use reqwest::Method;
use rowmq_api::TokenSpec;
use rowmq_tests::{Broker, Database, Dialect, Http, on_each_database, on_each_server};
use serde_json::{Value, json};

use crate::rig::*;

const ADMIN: &str = "admin-secret";

on_each_database!(a_token_outlasts_edits_and_restarts_and_only_its_hash_is_stored);
on_each_server!(a_token_starts_and_stops_working_on_every_broker_at_once);

async fn guarded(dialect: Dialect) -> Rig {
    let database = Database::migrated(dialect).await;
    let rig = Rig { broker: Broker::on(&database).token(ADMIN).start().await, database };
    rig.topic("orders").put(json!({})).await.ok();
    rig.group("billing").put(json!({"subscriptions": [{"topic": "orders"}]})).await.ok();
    rig
}

async fn issue(rig: &Rig, name: &str, scope: Value) -> String {
    text(&rig.http().put(&format!("/v1/tokens/{name}"), scope).await.ok()["token"]).to_owned()
}

#[tokio::test]
async fn every_route_keeps_to_the_scope() {
    let rig = guarded(Dialect::Sqlite).await;
    let producer = issue(&rig, "producer", json!({"publish": ["orders"]})).await;
    let consumer = issue(&rig, "consumer", json!({"consume": ["billing"]})).await;
    // It names the same names, each for the other purpose.
    let crossed =
        issue(&rig, "crossed", json!({"publish": ["billing"], "consume": ["orders"]})).await;
    let (nobody, receipts) = ([false; 3], r#"{"receipts": []}"#);
    let (producers, consumers) = ([true, false, false], [false, true, false]);
    let mut routes = vec![
        (Method::POST, "/v1/topics/orders/messages".to_owned(), r#"{"body": 1}"#, producers),
        (Method::GET, "/v1/topics/orders".into(), "", producers),
        (Method::POST, "/v1/topics/Orders/messages".into(), r#"{"body": 1}"#, nobody),
        (Method::GET, "/v1/groups/billing".into(), "", consumers),
        (Method::POST, "/v1/groups/billing/receive".into(), "", consumers),
        (
            Method::POST,
            "/v1/groups/billing/dead-letters/replay".into(),
            r#"{"all": true}"#,
            consumers,
        ),
        (Method::PUT, "/v1/registry/groups/billing/consumers/orders".into(), "", consumers),
        (Method::DELETE, "/v1/registry/groups/billing/consumers/orders".into(), "", consumers),
        (Method::GET, "/v1/registry/groups/billing/consumers".into(), "", consumers),
        (Method::GET, "/v1/registry/brokers".into(), "", [true; 3]),
    ];
    for action in ["ack", "nack", "release", "extend"] {
        routes.push((Method::POST, format!("/v1/groups/billing/{action}"), receipts, consumers));
    }
    for view in ["stats", "dead-letters"] {
        routes.push((Method::GET, format!("/v1/groups/billing/{view}"), "", consumers));
    }
    for (list, name) in [("topics", "orders"), ("groups", "billing"), ("tokens", "producer")] {
        let object = format!("/v1/{list}/{name}");
        routes.push((Method::GET, format!("/v1/{list}"), "", nobody));
        routes.extend(
            [Method::PUT, Method::DELETE].map(|method| (method, object.clone(), "", nobody)),
        );
        routes.extend(
            [Method::GET, Method::DELETE]
                .map(|method| (method, format!("{object}/manager"), "", nobody)),
        );
    }
    routes.push((Method::GET, "/v1/tokens/producer".into(), "", nobody));

    for (method, path, body, allowed) in routes {
        for (token, allowed) in [&producer, &consumer, &crossed].into_iter().zip(allowed) {
            let answer = rig.http().with_token(token).send(method.clone(), &path, body).await;
            if allowed {
                assert!(answer.status < 300, "{method} {path}: {}", answer.text);
            } else {
                answer.refused(403, "forbidden");
            }
        }
    }
}

#[tokio::test]
async fn a_token_cannot_make_a_group_to_read_another_topic() {
    let rig = guarded(Dialect::Sqlite).await;
    let http = rig.http().with_token(&issue(&rig, "spy", json!({"consume": ["mine"]})).await);
    let (group, topics) = (Group::new(&http, "mine"), json!({"topics": ["orders"]}));
    group.post("receive", topics.clone()).await.refused(404, "not_found");
    group.register("c", topics).await.refused(404, "not_found");
}

#[tokio::test]
async fn a_revoked_token_gets_nothing_from_a_receive_that_was_waiting() {
    let rig = guarded(Dialect::Sqlite).await;
    let http = rig.http().with_token(&issue(&rig, "old", json!({"consume": ["billing"]})).await);
    let waiting = Group::new(&http, "billing").start_waiting("c").await;
    rig.http().delete("/v1/tokens/old").await.assert_status(204);
    rig.topic("orders").publish(numbered(0..1)).await;

    waiting.await.unwrap().refused(401, "unauthorized");
    assert_eq!(integers(&rig.group("billing").take(1).await, "attempt"), [1]);
}

#[tokio::test]
async fn a_caller_may_bring_its_own_secret() {
    let rig = guarded(Dialect::Sqlite).await;
    let spec = json!({"publish": ["orders"], "consume": [], "sha256": TokenSpec::hash("mine")});
    assert_eq!(rig.http().put("/v1/tokens/own", spec.clone()).await.ok(), spec);
    rig.http().with_token("mine").get("/v1/topics/orders").await.ok();
    rig.http()
        .with_token(&TokenSpec::hash("mine"))
        .get("/v1/topics/orders")
        .await
        .refused(401, "unauthorized");

    rig.http().put("/v1/tokens/twin", spec).await.refused(409, "conflict");
    rig.http().put("/v1/tokens/twin", json!({"sha256": "mine"})).await.assert_invalid("sha256");
}

async fn a_token_outlasts_edits_and_restarts_and_only_its_hash_is_stored(dialect: Dialect) {
    let mut rig = guarded(dialect).await;
    let secret = issue(&rig, "app", json!({})).await;
    let edited = rig.http().put("/v1/tokens/app", json!({"publish": ["orders"]})).await.ok();
    assert_eq!(
        edited,
        json!({"publish": ["orders"], "consume": [], "sha256": TokenSpec::hash(&secret)})
    );
    rig.broker.kill();
    rig.broker.restart().await;

    Topic::new(&rig.http().with_token(&secret), "orders").publish(numbered(0..1)).await;
    let listed = rig.http().get("/v1/tokens").await.ok();
    let version = text(&listed["tokens"][0]["version"]);
    assert_eq!(listed["tokens"], json!([{"name": "app", "spec": edited, "version": version}]));
    let mut session = rig.database.connect().await;
    for (text, rows) in [(TokenSpec::hash(&secret), 1), (secret.clone(), 0)] {
        let holds_it = match dialect {
            Dialect::Postgres => format!("position('{text}'::bytea IN definition)"),
            _ => format!("instr(definition, '{text}')"),
        };
        assert_eq!(
            session
                .number(&format!("SELECT COUNT(*) FROM rowmq_catalog WHERE {holds_it} > 0"))
                .await,
            rows
        );
    }
    assert!(!rig.broker.log().contains(&secret));
}

async fn a_token_starts_and_stops_working_on_every_broker_at_once(dialect: Dialect) {
    let rig = guarded(dialect).await;
    let other = Broker::on(&rig.database).token(ADMIN).start().await;
    for _ in 0..3 {
        let secret = issue(&rig, "app", json!({"publish": ["orders"]})).await;
        let topic = Topic::new(&Http::new(other.url()).with_token(&secret), "orders");
        topic.publish(numbered(0..1)).await;
        rig.http().delete("/v1/tokens/app").await.assert_status(204);
        topic.post(json!({"body": 1})).await.refused(401, "unauthorized");
    }
}
