//! Addresses, tokens, and the groups that applications get.

use rowmq_tests::{Broker, Database, Dialect, on_sqlite};
use serde_json::{Value, json};

use super::*;
use crate::rig::*;

on_sqlite!(an_application_gets_a_group_that_follows_its_handlers);

const METHODS: [&str; 4] = ["registry", "pullPreCheck", "pullAndLock", "registryRemove"];

#[track_caller]
fn assert_refused(result: &Value, words: &str) {
    assert!(result["code"] != 200 && text(&result["msg"]).contains(words), "{result}");
}

#[tokio::test]
async fn every_spelling_of_the_token_works_under_every_prefix() {
    let rig = start(Dialect::Sqlite).await;
    for (version, failure) in [(Version::V1_4, 203), (Version::V1_8, 500), (Version::V1_9, 500)] {
        for prefix in ["", "/", "/xxl-mq-admin", "/xxl-mq-admin/"] {
            let client = instance(&rig, version).with_prefix(prefix);
            client.publish("orders", &["a"]).await;
            assert_eq!(client.consume(1).await, ["a"]);
        }
        for token in ["wrong", ""] {
            let stranger = instance(&rig, version).with_token(token);
            let mut results = Vec::new();
            for method in METHODS {
                results.push(stranger.ask(method).await);
            }
            for method in ["produce", "consume"] {
                results.push(stranger.call(method, json!({"messageList": []})).await);
            }
            for result in results {
                assert_refused(&result, "accessToken invalid");
                assert_eq!(result["code"], failure);
            }
        }
    }
}

#[tokio::test]
async fn the_protocol_is_off_unless_asked_for_and_an_open_broker_takes_any_token() {
    let plain = Rig::start(Dialect::Sqlite).await;
    plain.http().post("/openapi/registry", json!({})).await.refused(404, "not_found");

    let database = Database::new(Dialect::Sqlite).await;
    let open = Broker::on(&database).flag("--compat", "xxl-mq").start().await;
    let client = Client::new(&open, Version::V1_4, "billing", &["orders"]);
    client.publish("orders", &["a"]).await;
    let page = open.http().with_header("origin", "https://shop.example");
    let sent = page.post("/openapi/produce", json!({"messageList": [entry("orders", "b")]})).await;
    assert_refused(&sent.ok(), "origin");
    assert_eq!(client.consume(1).await, ["a"]);
}

#[tokio::test]
async fn a_token_keeps_to_its_scope() {
    let (rig, group, admin) = with_instance(Dialect::Sqlite, Version::V1_8, json!({})).await;
    let issue = async |name: &str, scope| {
        let issued = rig.http().put(&format!("/v1/tokens/{name}"), scope).await.ok();
        admin.with_token(text(&issued["token"]))
    };
    let producer = issue("producer", json!({"publish": ["orders"]})).await;
    let consumer = issue("consumer", json!({"consume": ["billing", "missing"]})).await;

    let batch = json!({"messageList": [entry("secrets", "no"), entry("orders", "a")]});
    assert_refused(&consumer.call("produce", batch.clone()).await, "may not publish");
    assert!(text(&producer.call("produce", batch).await["msg"]).contains("may not publish"));
    rig.topic("secrets").get().await.refused(404, "not_found");

    let held = consumer.take(1).await;
    for method in METHODS {
        assert_refused(&producer.ask(method).await, "may not consume");
    }
    assert_refused(&producer.try_report(&held, SUCCEEDED, "").await, "may not consume");
    producer.report(&held, RELEASED).await;
    assert_eq!(group.counts().await.in_flight, 1);
    consumer.report(&held, SUCCEEDED).await;
    assert_eq!(group.counts().await, Counts::NONE);

    // A process without handlers registers too, and needs no group for that.
    let idle = json!({"appname": "shop", "instanceUuid": "a", "topicList": []});
    for method in ["registry", "registryRemove"] {
        assert_eq!(producer.call(method, idle.clone()).await["code"], 200);
    }
    // A token that could subscribe its group could read any topic.
    for app in ["billing", "missing"] {
        let greedy = json!({"appname": app, "instanceUuid": "a", "topicList": ["secrets"]});
        assert_refused(&consumer.call("registry", greedy.clone()).await, app);
        assert_eq!(consumer.call("pullAndLock", greedy).await["code"], 402);
    }
    assert_eq!(group.get().await.ok()["subscriptions"], json!([{"topic": "orders"}]));
}

async fn an_application_gets_a_group_that_follows_its_handlers(dialect: Dialect) {
    let rig = start(dialect).await;
    let (old, group) = (instance(&rig, Version::V1_4), rig.group("billing"));
    old.produce([entry("orders", "order"), entry("refunds", "refund")]).await;
    // The first pull races the first registration.
    assert_eq!(old.consume(1).await, ["order"]);

    let new = Client::new(&rig.broker, Version::V1_9, "billing", &["orders", "refunds"]);
    let new = new.with_token(ADMIN);
    new.register().await;
    assert_eq!(data(&old.pull().await), [""; 0]);
    assert_eq!(new.consume(1).await, ["refund"]);
    assert_eq!(group.consumer_ids().await, sorted([old.uuid, new.uuid]));
}

#[tokio::test]
async fn a_managed_group_stays_as_it_was_declared() {
    let rig = start(Dialect::Sqlite).await;
    let spec = json!({"subscriptions": [{"topic": "orders"}]});
    let declared = rig.http().put("/v1/groups/billing?manager=manifest", spec).await.ok();
    let client = Client::new(&rig.broker, Version::V1_9, "billing", &["orders", "refunds"]);
    let client = client.with_token(ADMIN);
    assert_refused(&client.ask("registry").await, "does not subscribe to refunds");
    client.produce([entry("orders", "order"), entry("refunds", "refund")]).await;
    assert_eq!(client.consume(1).await, ["order"]);
    assert_eq!(rig.group("billing").get().await.ok(), declared);
}
