//! A pause is state, which only a resume ends.

use rowmq_tests::{Database, eventually_eq, on_postgres, output, released_binary, temp_dir};

use super::*;

on_each_database!(a_pause_holds_on_every_broker_whatever_the_manager_applies);
on_postgres!(no_broker_of_the_release_runs_beside_a_pause);

async fn a_pause_holds_on_every_broker_whatever_the_manager_applies(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let other = second_broker(&rig, dialect).await;
    let (topic, group) = (rig.topic("orders"), rig.group("billing"));
    let elsewhere = group.via(other.as_ref().unwrap_or(&rig.broker));
    let apply = async |settings| {
        let spec = merged(subscribing(&["orders"]), merged(json!({"lease": "1h"}), settings));
        rig.http().put(&group.path("?manager=ConsumerGroup/shop/billing"), spec).await.ok()
    };
    apply(json!({})).await;
    topic.publish(numbered(0..2)).await;
    let held = elsewhere.take(1).await;

    for _ in 0..2 {
        assert_eq!(group.post("pause", json!({})).await.ok()["paused"], true);
    }
    assert!(elsewhere.receive(json!({})).await.is_empty());
    elsewhere.ack(&held).await;
    let entry = last_audit_entry(&rig, "billing").await;
    assert_eq!([&entry["action"], &entry["detail"]], ["update", "paused: false → true"]);
    assert_eq!(elsewhere.stats().await["paused"], true);
    let listed = &rig.http().get("/v1/groups").await.ok()["groups"][0];
    assert_eq!([&listed["paused"], &listed["spec"]["paused"]], [true, false]);
    let metric =
        async || rig.http().get("/metrics").await.text.contains("paused{group=\"billing\"} 1");
    eventually_eq("the metric shows the pause", true, metric).await;

    let waiting = elsewhere.start_waiting("worker").await;
    apply(json!({"paused": true})).await;
    let problem = group.post("resume", json!({})).await.refused(409, "managed");
    assert!(text(&problem["detail"]).contains("ConsumerGroup/shop/billing"), "{problem}");
    apply(json!({"paused": false, "maxInFlight": 5})).await;
    assert!(elsewhere.receive(json!({})).await.is_empty() && !waiting.is_finished());

    group.post("resume", json!({})).await.ok();
    assert_eq!(numbers(&list(waiting.await.unwrap().ok(), "messages")), [1]);
    assert_eq!(elsewhere.stats().await["paused"], false);
}

#[tokio::test]
async fn a_restart_with_manifests_keeps_a_pause_and_a_resume_also_ends_that_of_the_spec() {
    let (database, folder) = (Database::migrated(Dialect::Sqlite).await, temp_dir());
    let (file, metadata) = (folder.path().join("billing.yaml"), json!({"name": "billing"}));
    let spec = subscribing(&["orders"]);
    let manifest = json!({"apiVersion": "rowmq.io/v1alpha1", "kind": "ConsumerGroup", "metadata": metadata, "spec": spec});
    std::fs::write(&file, manifest.to_string()).unwrap();
    let mut rig =
        Rig { broker: Broker::on(&database).flag("--manifests", &file).start().await, database };
    rig.topic("orders").publish(numbered(0..1)).await;
    let group = rig.add_group("billing", json!({"owner": "ann"})).await;
    group.post("pause", json!({})).await.ok();
    rig.broker.restart().await;
    assert!(group.receive(json!({})).await.is_empty());

    group.put(json!({"paused": true, "owner": "ann"})).await.ok();
    let resumed = group.post("resume", json!({})).await.ok();
    assert_eq!(
        [&resumed["spec"]["paused"], &resumed["spec"]["owner"]],
        [&json!(false), &json!("ann")]
    );
    group.consume(1).await;

    group.post("pause", json!({})).await.ok();
    group.force_delete().await;
    group.post("pause", json!({})).await.refused(404, "not_found");
    assert_eq!(rig.add_group("billing", json!({})).await.stats().await["paused"], false);
}

async fn no_broker_of_the_release_runs_beside_a_pause(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let mut old = Broker::on(&rig.database).released().start().await;
    topic.publish(numbered(0..1)).await;
    let problem = group.post("pause", json!({})).await.refused(409, "conflict");
    assert!(text(&problem["detail"]).contains("group.paused"), "{problem}");
    // The command line pauses through the spec instead, whichever broker it reaches.
    for broker in [&rig.broker, &old] {
        assert!(programs::rowmq(broker, &["pause", "billing"]).await.contains("warning"));
        assert!(group.via(&old).receive(json!({})).await.is_empty());
        programs::rowmq(broker, &["resume", "billing"]).await;
        assert_eq!(group.get().await.ok()["paused"], false);
    }

    old.terminate().await;
    let second = rig.add_group("second", json!({})).await;
    for group in [&group, &second] {
        group.post("pause", json!({})).await.ok();
    }
    group.post("resume", json!({})).await.ok();
    let mut start = std::process::Command::new(released_binary());
    start.env_clear().args(["serve", "--listen", "127.0.0.1:0", "--database", rig.database.url()]);
    assert_eq!(output(start).await.status.code(), Some(1));
    second.force_delete().await;
    old.restart().await;
    group.via(&old).consume(1).await;
}
