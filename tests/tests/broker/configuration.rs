//! Creating, changing and listing topics and groups.

use futures::future::join_all;
use rowmq_tests::{Broker, Database, Dialect, on_each_database};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    specs_are_stored_with_their_defaults,
    a_put_replaces_the_whole_spec,
    lists_are_paged_by_name_and_names_keep_their_case,
    partitions_and_mode_cannot_change,
    ordered_is_refused_where_routing_scatters_keys,
    use_creates_topics_and_groups,
    nothing_is_created_with_auto_create_off,
    racing_creations_agree,
);

async fn specs_are_stored_with_their_defaults(dialect: Dialect) {
    let mut rig = Rig::start(dialect).await;
    let topic = json!({
        "partitions": 1, "routing": "Hash", "maxMessageBytes": 1 << 20,
        "archive": {"retention": "7d"}, "priority": 3, "dedupWindow": "10m",
    });
    let group = json!({
        "subscriptions": [{"topic": "orders"}], "mode": "Parallel", "startAt": "Earliest",
        "lease": "30s", "paused": false, "broadcast": false,
        "retry": {"strategy": "Exponential", "maxAttempts": 16, "interval": "1s", "maxInterval": "1h"},
    });
    assert_eq!(rig.topic("orders").put(json!({})).await.ok(), topic);
    let least = json!({"subscriptions": [{"topic": "orders"}]});
    assert_eq!(rig.http().put("/v1/groups/billing", least).await.ok(), group);

    rig.broker.restart().await;
    assert_eq!(rig.topic("orders").get().await.ok(), topic);
    assert_eq!(rig.group("billing").get().await.ok(), group);
}

async fn a_put_replaces_the_whole_spec(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let (plain_topic, plain_group) = (topic.get().await.ok(), group.get().await.ok());

    let changes = json!({
        "routing": "First", "maxMessageBytes": 9, "maxBacklogBytes": i64::MAX,
        "archive": {"retention": "forever"},
        "application": "shop", "owner": "'); DROP TABLE rowmq_topics; --", "description": "\0 😀",
    });
    topic.put(changes.clone()).await.ok();
    assert_eq!(topic.get().await.ok(), merged(plain_topic.clone(), changes));
    let changes = json!({"startAt": "Latest", "lease": "1m", "maxInFlight": 3, "paused": true});
    group.put(changes.clone()).await.ok();
    assert_eq!(group.get().await.ok(), merged(plain_group.clone(), changes));

    assert_eq!(topic.put(json!({})).await.ok(), plain_topic);
    assert_eq!(group.put(json!({})).await.ok(), plain_group);
}

async fn lists_are_paged_by_name_and_names_keep_their_case(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    assert_eq!(rig.http().get("/v1/topics").await.ok(), json!({"topics": [], "next": null}));
    let names = ["b", "a_b", "A", "a-b", "a", "0", "a.b"];
    for name in names {
        rig.topic(name).put(json!({"owner": name})).await.ok();
        rig.add_group(name, json!({"subscriptions": [{"topic": name}]})).await;
    }
    for limit in [1, 3, 7, 1000] {
        let topics = all_pages(rig.http(), "/v1/topics", "topics", limit).await;
        let groups = all_pages(rig.http(), "/v1/groups", "groups", limit).await;
        assert_eq!(texts(&topics, "name"), sorted(names));
        assert_eq!(texts(&groups, "name"), sorted(names));
        assert!(topics.iter().all(|topic| topic["spec"]["owner"] == topic["name"]));
        assert!(groups.iter().all(|it| it["spec"]["subscriptions"][0]["topic"] == it["name"]));
    }
}

async fn partitions_and_mode_cannot_change(dialect: Dialect) {
    let (_rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let before = (topic.get().await.ok(), group.get().await.ok());

    let problem = topic.put(json!({"partitions": 2, "owner": "x"})).await.refused(409, "immutable");
    assert_eq!(problem["field"], "partitions");
    let problem = group.put(json!({"mode": "Ordered"})).await.refused(409, "immutable");
    assert_eq!(problem["field"], "mode");
    assert_eq!((topic.get().await.ok(), group.get().await.ok()), before);

    // The mode belongs to the subscriptions, so it is free once none of them remains.
    group.put(json!({"mode": "Ordered", "subscriptions": [{"topic": "other"}]})).await.ok();
}

async fn ordered_is_refused_where_routing_scatters_keys(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let ordered = |topic: &str| json!({"mode": "Ordered", "subscriptions": [{"topic": topic}]});
    for routing in ["RoundRobin", "Random"] {
        let scattering = json!({"partitions": 2, "routing": routing});
        let [early, late, changed] =
            ["early", "late", "changed"].map(|it| format!("{routing}-{it}"));

        rig.topic(&early).put(scattering.clone()).await.ok();
        rig.group(&early).put(ordered(&early)).await.refused(409, "conflict");
        rig.group(&early).get().await.refused(404, "not_found");

        rig.add_group(&late, ordered(&late)).await;
        rig.topic(&late).put(scattering.clone()).await.refused(409, "conflict");
        rig.topic(&late).put(json!({"partitions": 1, "routing": routing})).await.ok();

        rig.topic(&changed).put(json!({"partitions": 2})).await.ok();
        rig.add_group(&changed, ordered(&changed)).await;
        rig.topic(&changed).put(scattering).await.refused(409, "conflict");
    }
}

async fn use_creates_topics_and_groups(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = (rig.topic("orders"), rig.group("billing"));
    topic.publish(numbered(0..1)).await;
    assert_eq!(topic.get().await.ok()["partitions"], 1);

    group.post("receive", json!({})).await.refused(404, "not_found");
    assert_eq!(numbers(&group.receive(json!({"topics": ["orders"]})).await), [0]);
    assert_eq!(group.get().await.ok()["subscriptions"], json!([{"topic": "orders"}]));

    let audit = rig.group("audit");
    audit.register("c1", json!({})).await.refused(404, "not_found");
    audit.register("c1", json!({"topics": ["orders"]})).await.ok();
    assert_eq!(numbers(&audit.take(1).await), [0]);
}

async fn nothing_is_created_with_auto_create_off(dialect: Dialect) {
    let database = Database::migrated(dialect).await;
    let broker = Broker::on(&database).flag("--auto-create", "false").start().await;
    let (topic, group) =
        (Topic::new(broker.http(), "orders"), Group::new(broker.http(), "billing"));
    let topics = json!({"topics": ["orders"]});

    topic.post(json!({"body": 1})).await.refused(404, "not_found");
    group.post("receive", topics.clone()).await.refused(404, "not_found");
    group.register("c1", topics).await.refused(404, "not_found");
    topic.get().await.refused(404, "not_found");
    group.get().await.refused(404, "not_found");

    topic.put(json!({})).await.ok();
    topic.publish(numbered(0..1)).await;
}

async fn racing_creations_agree(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = (rig.topic("orders"), rig.group("billing"));
    let publishes = join_all((0..8).map(|number| topic.publish(numbered(number..number + 1))));
    let receives = join_all((0..8).map(|_| group.take_with(1, json!({"topics": ["orders"]}))));
    let (_, received) = tokio::join!(publishes, receives);
    assert_eq!(numbers(&received.concat()), Vec::from_iter(0..8));
}
