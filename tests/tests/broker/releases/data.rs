//! A database with every kind of state, which must open and drain however many years later.
//!
//! So whatever is checked waits either for a century or for a moment. Sessions, registrations and
//! idempotency keys are there too, and are only required to expire quietly.

use std::fs;

use reqwest::Method;
use rowmq_api::TokenSpec;
use rowmq_tests::{
    Broker, Database, Dialect, Port, Session, eventually, eventually_eq, on_each_database, temp_dir,
};
use serde_json::{Value, json};

use super::{record_if_asked, released};
use crate::{accounts::PASSWORD, rig::*};

on_each_database!(the_data_of_every_release_opens_and_drains);

const CENTURY: &str = "36500d";
const SECRET: &str = "the-secret-of-checkout";
const ARCHIVED: u64 = 100;
/// Enough for a lane to need pages, and for the log to get a summary.
const DEEP: u64 = 5000;
/// Their rows last only until a broker has dealt with them.
const FLEETING: [&str; 4] =
    ["rowmq_garbage", "rowmq_lease_index", "rowmq_deleted_topics", "rowmq_mirror_faults"];

async fn the_data_of_every_release_opens_and_drains(dialect: Dialect) {
    let name =
        format!("{}.{}", dialect.name(), if dialect == Dialect::Sqlite { "db" } else { "sql" });
    let (folder, closed) = (temp_dir(), Port::reserve());
    let file = folder.path().join(&name);
    fill(dialect, &closed).await.dump(&file).await;
    let present = fs::read(&file).unwrap();
    record_if_asked(&name, &present);

    for (version, dump) in [("present".to_owned(), present)].into_iter().chain(released(&name)) {
        eprintln!("opening the data of {version}");
        fs::write(&file, dump).unwrap();
        let database = Database::new(dialect).await;
        database.restore(&file).await;
        let rig = start(database, &closed).await;
        check_accounts(&rig).await;
        drain_orders(&rig).await;
        drain_the_rest(&rig).await;
        let log = rig.broker.log();
        assert!(!log.contains("damaged") && !log.contains("refused a statement"), "{log}");
    }
}

/// Its channel is `closed`, so that a notice stays stored.
async fn start(database: Database, closed: &Port) -> Rig {
    let url = format!("http://{closed}/");
    let channel = json!({"name": "ops", "type": "Webhook", "url": url, "default": true});
    let alerts = json!({"interval": "100ms", "channels": [channel]});
    let broker = Broker::on(&database).token("admin").env("ROWMQ_ALERTS", alerts.to_string());
    Rig { broker: broker.start().await, database }
}

async fn fill(dialect: Dialect, closed: &Port) -> Database {
    let database = Database::new(dialect).await;
    let mut rig = start(database, closed).await;
    let mut sql = rig.database.connect().await;
    fill_accounts(&rig).await;
    let leased = fill_orders(&rig).await;
    fill_the_rest(&rig, &mut sql).await;

    for table in
        tables().iter().filter(|it| !FLEETING.contains(&it.as_str()) && *it != "rowmq_outbox")
    {
        let rows = format!("SELECT COUNT(*) FROM {table}");
        eventually(&format!("{table} has a row"), async || sql.number(&rows).await > 0).await;
    }
    rig.topic("orders").publish([json!({"body": "soon", "key": "s", "delay": "1s"})]).await;
    rig.group("billing").extend(&leased, "1s").await;
    rig.broker.kill();
    sql.execute("INSERT INTO rowmq_outbox (topic, body) VALUES ('orders', 'outbox')").await;
    rig.database
}

async fn fill_accounts(rig: &Rig) {
    let http = rig.http();
    http.put("/v1/applications/shop", json!({"owner": "shop@example.com"})).await.ok();
    http.put("/v1/users/ann", json!({"applications": ["shop"], "password": PASSWORD})).await.ok();
    http.post("/v1/sessions", json!({"user": "ann", "password": PASSWORD})).await.ok();
    http.post("/v1/sessions", json!({"user": "nobody", "password": PASSWORD}))
        .await
        .assert_status(401);
    let token = json!({"publish": ["orders"], "sha256": TokenSpec::hash(SECRET)});
    http.put("/v1/tokens/checkout?manager=AccessToken/shop/checkout", token).await.ok();
    http.get("/v1/cluster").await.ok();
}

async fn check_accounts(rig: &Rig) {
    let http = rig.http();
    assert_eq!(http.get("/v1/applications/shop").await.ok()["owner"], "shop@example.com");
    let session =
        http.post("/v1/sessions", json!({"user": "ann", "password": PASSWORD})).await.ok();
    let topics = http.with_token(text(&session["token"])).get("/v1/topics").await.ok();
    assert_eq!(texts(&list(topics, "topics"), "name"), ["orders"]);
    http.with_token(SECRET).get("/v1/topics/orders").await.ok();
    http.delete("/v1/tokens/checkout").await.refused(409, "managed");
    for path in ["/v1/audit", "/v1/alerts", "/v1/report", "/v1/registry/producers", "/metrics"] {
        http.get(path).await.assert_status(200);
    }
}

fn unusual() -> Value {
    json!({
        "bodyBase64": "/wAn", "key": "unusual", "tag": "订单", "lookupKeys": ["customer-7"],
        "headers": {"a\u{0}": "'\\"},
    })
}

/// One message in each state that there is. Gives those that are on lease.
async fn fill_orders(rig: &Rig) -> Vec<Value> {
    let spec =
        json!({"application": "shop", "dedupWindow": CENTURY, "archive": {"retention": "forever"}});
    let (topic, group) = rig.declare(spec, json!({"mode": "Ordered", "alerts": {}})).await;
    let http = rig.http();
    topic
        .with_idempotency_key("first")
        .publish([json!({"body": "acked", "dedupId": "once"})])
        .await;
    group.consume(1).await;
    topic.publish(keyed("dead leased retrying returned")).await;
    let held = group.take(3).await;
    group.nack(&pick(&held, "dead"), json!({"dead": true, "reason": "no stock"})).await;
    group.nack(&pick(&held, "retrying"), json!({"delay": CENTURY})).await;
    topic.publish(keyed("again")).await;
    let again = group.take(1).await;
    group.nack(&again, json!({"dead": true})).await;
    group.replay(json!({"ids": texts(&again, "id")})).await;

    let ids = topic.publish(keyed("waiting x-deleted y-done")).await;
    http.delete(&format!("/v1/messages/{}", ids[1])).await.assert_status(204);
    http.post("/v1/messages/done", json!({"ids": [ids[2]]})).await.ok();
    let ids = topic.publish([json!({"body": "unedited", "key": "e", "delay": CENTURY})]).await;
    http.send(Method::PATCH, &format!("/v1/messages/{}", ids[0]), r#"{"body": "edited"}"#)
        .await
        .ok();
    for (body, decision) in
        [("committed", Some("commit")), ("undone", Some("rollback")), ("half", None)]
    {
        let prepare =
            json!({"producer": "checkout", "messages": [{"topic": "orders", "body": body}]});
        let prepared = http.post("/v1/transactions", prepare).await.ok();
        if let Some(decision) = decision {
            http.post(&format!("/v1/transactions/{}/{decision}", text(&prepared["id"])), json!({}))
                .await
                .ok();
        }
    }
    pick(&held, "leased")
}

async fn drain_orders(rig: &Rig) {
    let (http, topic, group) = (rig.http(), rig.topic("orders"), rig.group("billing"));
    let dead = group.dead_letters().await;
    assert_eq!((words(&dead), texts(&dead, "reason")), ("dead".into(), vec!["no stock".into()]));
    let repeat = topic.publish([json!({"body": "a repeat", "dedupId": "once"})]).await;
    let first = http.get(&format!("/v1/messages/{}", repeat[0])).await.ok();
    assert_eq!((&first["body"], &first["status"]), (&json!("acked"), &json!("done")));
    assert_eq!(first["trace"]["attempts"][0]["outcome"], "acked");

    let due = group.consume(6).await;
    assert_eq!(words(&due), "again committed leased outbox soon waiting");
    assert_eq!(integers(&pick(&due, "leased again"), "attempt"), [2, 1]);
    group.assert_nothing_comes().await;

    group.replay(json!({"all": true})).await;
    for status in ["delayed", "retrying"] {
        http.post(&format!("/v1/messages/retry?topic=orders&status={status}"), json!({}))
            .await
            .ok();
    }
    let undecided = list(http.get("/v1/transactions").await.ok(), "transactions");
    http.post(&format!("/v1/transactions/{}/commit", text(&undecided[0]["id"])), json!({}))
        .await
        .ok();
    assert_eq!(words(&group.consume(5).await), "dead edited half retrying returned");
    group.assert_drained().await;
}

async fn add(rig: &Rig, name: &str, settings: Value) -> (Topic, Group) {
    rig.topic(name).put(json!({"archive": {"retention": "forever"}})).await.ok();
    let settings = merged(json!({"subscriptions": [{"topic": name}]}), settings);
    (rig.topic(name), rig.add_group(name, settings).await)
}

async fn fill_the_rest(rig: &Rig, sql: &mut Session) {
    let (topic, group) = add(rig, "archive", json!({})).await;
    // A short retention is compacted soon.
    topic.put(json!({"archive": {"retention": "10m"}})).await.ok();
    for first in (0..ARCHIVED).step_by(10) {
        let padded =
            |n| json!({"body": n, "key": format!("k{n}"), "headers": {"pad": "x".repeat(500)}});
        topic.publish((first..first + 10).map(padded)).await;
    }
    group.ack(&group.take(ARCHIVED as usize).await).await;

    let (topic, group) = add(rig, "deep", json!({"mode": "Ordered"})).await;
    topic.publish((0..DEEP).map(|n| json!({"body": n, "key": "one"})).chain(keyed("free"))).await;
    group.nack(&group.take(1).await, json!({"delay": CENTURY})).await;
    group.consume(1).await;

    let limited = json!({"mode": "Serial", "rateLimit": {"messages": 1000, "per": "1s"}});
    let (topic, group) = add(rig, "serial", limited).await;
    topic.publish([json!({"body": 0}), unusual(), json!({"body": {"a": [1.5, null]}})]).await;
    group.ack(&group.take_with(1, json!({"consumer": "gone"})).await).await;
    group.deregister("gone").await;

    let (topic, group) = add(rig, "broadcast", json!({"broadcast": true})).await;
    group.register("member", json!({"ttl": "30d", "labels": {"zone": "a"}})).await.ok();
    topic.publish(numbered(0..1)).await;

    sql.execute("INSERT INTO rowmq_outbox (topic, body) VALUES ('no name', 'rejected')").await;
    let compacted = format!("SELECT COUNT(*) FROM rowmq_upkeep WHERE compacted = {ARCHIVED}");
    eventually_eq("compacted logs", 1, async || sql.number(&compacted).await).await;
    rig.topic("archive").put(json!({"archive": {"retention": "forever"}})).await.ok();
}

async fn drain_the_rest(rig: &Rig) {
    let (http, archive, deep) = (rig.http(), rig.group("archive"), rig.group("deep"));
    assert_eq!(
        numbers(&list(http.get("/v1/messages?topic=archive&key=k57").await.ok(), "messages")),
        [57]
    );
    archive.post("seek", json!({"to": "earliest"})).await.ok();
    assert_eq!(numbers(&archive.consume(ARCHIVED as usize).await), Vec::from_iter(0..ARCHIVED));

    let stats = deep.stats().await;
    http.post("/v1/messages/retry", json!({"ids": [stats["partitions"][0]["blockedBy"]["id"]]}))
        .await
        .ok();
    assert_eq!(integers(&deep.consume(DEEP as usize).await, "body"), Vec::from_iter(0..DEEP));

    let serial = rig.group("serial");
    let held = serial.take_with(2, json!({"consumer": "new"})).await;
    assert_eq!(merged(held[0].clone(), unusual()), held[0]);
    assert_eq!(held[1]["body"], json!({"a": [1.5, null]}));
    serial.ack(&held).await;

    let broadcast = rig.group("broadcast");
    broadcast.register("new", json!({})).await.ok();
    rig.topic("broadcast").publish(numbered(1..2)).await;
    assert_eq!(numbers(&broadcast.take_with(1, json!({"consumer": "new"})).await), [1]);

    let rejected = list(http.get("/v1/outbox/rejected").await.ok(), "rows");
    assert_eq!(texts(&rejected, "body"), ["rejected"]);
    for group in [archive, deep, serial] {
        assert_eq!(group.counts().await, Counts::NONE);
    }
}
