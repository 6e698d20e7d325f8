//! A topic follows a topic of another cluster.

use std::{
    fs,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

use axum::{
    Router,
    body::Bytes,
    http::{Method, StatusCode, Uri},
};
use rowmq_tests::{
    Broker, Database, Dialect, Http, eventually, eventually_eq, on_each_database, on_each_server,
    temp_dir, workspace_root,
};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::{
    alerts::{open_alerts, wait_for_kinds},
    rig::*,
};

on_each_database!(
    a_copy_has_all_that_its_message_had,
    a_lost_ack_and_an_outage_beyond_the_dedup_window_repeat_nothing,
);
on_each_server!(several_brokers_keep_each_keys_order_while_one_is_killed);

/// A broker that may follow `orders` of the remote `far`, through the group `near.TOPIC`.
async fn follower(database: &Database, remote: Value) -> Broker {
    let usual = json!({"name": "far", "groupPrefix": "near", "topics": ["orders"]});
    let broker =
        Broker::on(database).env("ROWMQ_REMOTES", json!([merged(usual, remote)]).to_string());
    broker.flag("--alerts", "interval: 100ms").start().await
}

async fn following(dialect: Dialect, remote: Value) -> Rig {
    let database = Database::migrated(dialect).await;
    Rig { broker: follower(&database, remote).await, database }
}

/// Declares the mirrored topic `orders` with these settings, and an ordered group on it.
async fn mirror(rig: &Rig, settings: Value) -> (Topic, Group) {
    let spec = merged(json!({"mirror": {"remote": "far"}}), settings);
    rig.declare(spec, json!({"mode": "Ordered"})).await
}

/// Declares the follower's group ahead of it.
async fn feed(far: &Rig, lease: &str) -> Group {
    let settings = json!({"mode": "Ordered", "lease": lease, "retry": {"maxAttempts": 0}});
    far.add_group("near.orders", settings).await
}

async fn wait_until_drained(group: &Group) {
    eventually_eq("the remote's counts", Counts::NONE, async || group.counts().await).await;
}

async fn wait_for_fault(rig: &Rig, words: &str) {
    eventually(&format!("an alert says {words:?}"), async || {
        texts(&open_alerts(rig.http()).await, "summary").iter().any(|said| said.contains(words))
    })
    .await;
}

/// The network before a broker, on which acks can be lost.
#[derive(Default)]
struct Link {
    broker: OnceLock<Http>,
    loses_acks: AtomicBool,
    lost: AtomicUsize,
}

impl Link {
    /// Returns its URL too.
    async fn start() -> (Arc<Self>, String) {
        let (link, listener) =
            (Arc::<Self>::default(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let (url, served) = (format!("http://{}", listener.local_addr().unwrap()), link.clone());
        let router =
            Router::new().fallback(move |method, uri, body| served.clone().pass(method, uri, body));
        tokio::spawn(async move { axum::serve(listener, router).await });
        (link, url)
    }

    fn lead_to(&self, rig: &Rig) {
        self.broker.set(rig.http().clone()).unwrap();
    }

    async fn pass(self: Arc<Self>, method: Method, uri: Uri, body: Bytes) -> (StatusCode, String) {
        let is_lost = uri.path().ends_with("/ack") && self.loses_acks.load(SeqCst);
        self.lost.fetch_add(is_lost.into(), SeqCst);
        if let Some(broker) = self.broker.get().filter(|_| !is_lost)
            && let Ok(answer) = broker.try_send(method, &uri.to_string(), body).await
        {
            return (answer.status.try_into().unwrap(), answer.text);
        }
        (StatusCode::BAD_GATEWAY, String::new())
    }
}

async fn a_copy_has_all_that_its_message_had(dialect: Dialect) {
    let far = Rig::start(Dialect::Sqlite).await;
    let near = following(dialect, json!({"url": far.broker.url()})).await;
    let first = json!({"body": {"n": [1]}, "key": "k", "tag": "paid", "lookupKeys": ["c7"], "headers": {"a": "b"}});
    far.topic("orders").publish([first.clone()]).await;
    let (_, group) = mirror(&near, json!({})).await;
    let mut copy = group.consume(1).await.remove(0);
    let path = copy["headers"].as_object_mut().unwrap().remove("rowmq-mirror-path").unwrap();
    let cluster = far.http().get("/v1/cluster").await.ok();
    assert_eq!(path, format!("{}/orders", text(&cluster["id"])));
    assert_eq!(merged(copy.clone(), first), copy);

    far.topic("orders").publish([json!({"bodyBase64": "/wA="})]).await;
    assert_eq!(texts(&group.consume(1).await, "bodyBase64"), ["/wA="]);
    wait_until_drained(&far.group("near.orders")).await;
    group.assert_drained().await;
}

async fn a_lost_ack_and_an_outage_beyond_the_dedup_window_repeat_nothing(dialect: Dialect) {
    let (far, (link, url)) = (Rig::start(Dialect::Sqlite).await, Link::start().await);
    link.lead_to(&far);
    link.loses_acks.store(true, SeqCst);
    let (source, mut near) =
        (feed(&far, "1s").await, following(dialect, json!({"url": url})).await);
    far.topic("orders").publish(keyed("a1 a2 b1")).await;
    let (_, group) = mirror(&near, json!({"dedupWindow": "1ms"})).await;
    eventually("an ack is lost", async || link.lost.load(SeqCst) > 0).await;

    near.broker.kill();
    link.loses_acks.store(false, SeqCst);
    far.topic("orders").publish(keyed("a3")).await;
    near.broker.restart().await;
    wait_until_drained(&source).await;
    assert_eq!(words(&group.consume(4).await), "a1 a2 a3 b1");
    group.assert_drained().await;
}

async fn several_brokers_keep_each_keys_order_while_one_is_killed(dialect: Dialect) {
    let far = Rig::start(Dialect::Sqlite).await;
    far.topic("orders").put(json!({"partitions": 3})).await.ok();
    let (source, remote) = (feed(&far, "2s").await, json!({"url": far.broker.url()}));
    let near = following(dialect, remote.clone()).await;
    let mut other = follower(&near.database, remote).await;
    let (_, group) = mirror(&near, json!({"partitions": 2})).await;
    eventually("both follow", async || source.consumers().await.len() == 2).await;

    for round in 0..30 {
        let messages =
            (round * 10..round * 10 + 10).map(|n| json!({"body": n, "key": (n % 7).to_string()}));
        far.topic("orders").publish(messages).await;
        if round == 15 {
            other.restart().await;
        }
    }
    wait_until_drained(&source).await;
    let mut copies = integers(&group.consume(300).await, "body");
    let mut expected = Vec::from_iter(0..300);
    copies.sort_by_key(|n| n % 7);
    expected.sort_by_key(|n| n % 7);
    assert_eq!(copies, expected);
    group.assert_drained().await;
}

#[tokio::test]
async fn a_message_goes_once_round_a_ring() {
    for names in [&["a1", "b1"][..], &["a1", "b1", "c1"]] {
        let mut ring = Vec::new();
        for _ in names {
            let (link, url) = Link::start().await;
            ring.push((following(Dialect::Sqlite, json!({"url": url})).await, link));
        }
        for (index, (rig, link)) in ring.iter().enumerate() {
            link.lead_to(&ring[(index + 1) % ring.len()].0);
            mirror(rig, json!({})).await.0.publish(keyed(names[index])).await;
        }
        for (rig, _) in &ring {
            assert_eq!(words(&rig.group("billing").consume(names.len()).await), names.join(" "));
        }
        for (rig, _) in &ring {
            wait_until_drained(&rig.group("near.orders")).await;
        }
        for (rig, _) in &ring {
            assert_eq!(rig.group("billing").counts().await, Counts::NONE);
        }
    }
}

#[tokio::test]
async fn each_fault_shows_as_an_alert_and_loses_nothing() {
    let database = Database::new(Dialect::Sqlite).await;
    let far = Rig { broker: Broker::on(&database).token("admin").start().await, database };
    let token = far.http().put("/v1/tokens/near", json!({"consume": ["near.orders"]})).await.ok();
    let near =
        following(Dialect::Sqlite, json!({"url": far.broker.url(), "token": token["token"]})).await;
    let (_, group) = mirror(&near, json!({"maxMessageBytes": 2})).await;
    wait_for_fault(&near, "group near.orders does not exist").await;

    let source = feed(&far, "1h").await;
    wait_for_fault(&near, "has no topic orders").await;
    far.topic("orders").publish(keyed("a1 a2-large a3")).await;
    wait_for_fault(&near, "maxMessageBytes").await;
    assert_eq!(source.counts().await.backlog(), 3);

    mirror(&near, json!({})).await;
    assert_eq!(words(&group.consume(3).await), "a1 a2-large a3");
    wait_for_kinds(near.http(), &[]).await;
    assert!(!near.broker.log().contains(text(&token["token"])));
}

#[tokio::test]
async fn a_group_that_could_lose_or_leak_messages_is_not_used() {
    let far = Rig::start(Dialect::Sqlite).await;
    let source = far.add_group("near.orders", json!({"mode": "Ordered"})).await;
    far.topic("orders").publish(numbered(0..1)).await;
    let near = following(Dialect::Sqlite, json!({"url": far.broker.url()})).await;
    let (_, group) = mirror(&near, json!({})).await;
    wait_for_fault(&near, "retry.maxAttempts").await;
    let both = json!([{"topic": "orders"}, {"topic": "salaries"}]);
    source
        .put(json!({"mode": "Ordered", "subscriptions": both, "retry": {"maxAttempts": 0}}))
        .await
        .ok();
    wait_for_fault(&near, "to no other").await;
    assert_eq!((source.counts().await.ready, group.counts().await), (1, Counts::NONE));
}

#[tokio::test]
async fn an_author_follows_only_what_is_allowed() {
    let (link, url) = Link::start().await;
    let near = following(Dialect::Sqlite, json!({"url": url})).await;
    for (spec, field) in [
        (json!({"mirror": {"remote": "other"}}), "mirror.remote"),
        (json!({"mirror": {"remote": "far", "topic": "salaries"}}), "mirror.topic"),
        (json!({"mirror": {"remote": "far", "group": "billing"}}), "mirror.group"),
        (json!({"mirror": {"remote": "far"}, "partitions": 2, "routing": "Random"}), "routing"),
    ] {
        near.topic("orders").put(spec).await.assert_invalid(field);
    }
    link.lead_to(&near);
    mirror(&near, json!({})).await;
    wait_for_fault(&near, "follows itself").await;
}

#[tokio::test]
async fn the_example_follows_until_its_topic_is_deleted() {
    let (far, folder) = (Rig::start(Dialect::Sqlite).await, temp_dir());
    far.topic("orders").put(json!({"partitions": 2, "routing": "RoundRobin"})).await.ok();
    let (example, config) =
        (workspace_root().join("examples/mirror"), folder.path().join("rowmq.yaml"));
    let settings = fs::read_to_string(example.join("rowmq.yaml")).unwrap();
    assert!(settings.contains("url: http://127.0.0.1:7450"));
    fs::write(&config, settings.replace("http://127.0.0.1:7450", far.broker.url())).unwrap();
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).flag("--config", config);
    let near = Rig {
        broker: broker.flag("--manifests", example.join("manifests.yaml")).start().await,
        database,
    };
    far.topic("orders").publish(numbered(0..4)).await;
    assert_eq!(numbers(&near.add_group("billing", json!({})).await.consume(4).await), [0, 1, 2, 3]);
    let source = far.group("us.orders");
    wait_until_drained(&source).await;

    near.topic("orders").force_delete().await;
    far.topic("orders").publish(numbered(4..5)).await;
    eventually("the follower has left", async || source.consumers().await.is_empty()).await;
    assert_eq!(source.counts().await.backlog(), 1);
    near.topic("orders").get().await.refused(404, "not_found");
}
