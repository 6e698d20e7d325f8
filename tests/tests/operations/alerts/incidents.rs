//! An incident is told once, whatever the brokers do, and can be looked up.

use rowmq_tests::{Dialect, eventually, on_each_database, on_each_server, rowmq, run};
use serde_json::json;

use super::{hooks::Manner, *};

on_each_server!(three_brokers_send_each_notice_once);
on_each_database!(notices_outlive_their_broker_and_keep_their_order);

async fn three_brokers_send_each_notice_once(dialect: Dialect) {
    let (rig, hooks) = watched(dialect).await;
    let another = || broker_with(&rig.database, hooks.settings());
    let _others = tokio::join!(another(), another());
    let (topic, group) = rig.declare(json!({}), json!({"alerts": {"backlogAbove": 0}})).await;
    let mut expected = Vec::new();
    for _ in 0..2 {
        topic.publish(numbered(0..1)).await;
        expected.push("Firing Backlog");
        hooks.expect(&expected).await;
        group.consume(1).await;
        expected.push("Resolved Backlog");
        hooks.expect(&expected).await;
    }
    assert_ne!(hooks.nth("ops", 1).await["id"], hooks.nth("ops", 3).await["id"]);
}

async fn notices_outlive_their_broker_and_keep_their_order(dialect: Dialect) {
    let (mut rig, hooks) = watched(dialect).await;
    hooks.set("ops", Manner::Fail);
    let (topic, group) = rig.declare(json!({}), json!({"alerts": {}})).await;
    kill_one(&topic, &group).await;
    eventually("sending fails", async || rig.broker.log().contains("a notice was not sent")).await;
    group.put(json!({})).await.ok();
    wait_for_kinds(rig.http(), &[]).await;

    rig.broker.kill();
    hooks.set("ops", Manner::Accept);
    rig.broker.restart().await;
    hooks.expect(&["Firing DeadLetters", "Resolved DeadLetters"]).await;
}

#[tokio::test]
async fn reminders_come_no_sooner_than_asked() {
    let (rig, hooks) = watched(Dialect::Sqlite).await;
    let (topic, group) = rig.declare(json!({}), json!({"alerts": {"remindEvery": "1s"}})).await;
    kill_one(&topic, &group).await;
    hooks.nth("ops", 3).await;
    let notices = hooks.get("ops").accepted;
    assert_eq!(texts(&notices[..3], "event"), ["Firing", "Reminder", "Reminder"]);
    for pair in notices.windows(2) {
        assert!(time(&pair[1]["at"]).duration_since(time(&pair[0]["at"])).as_secs() >= 1);
        assert_eq!(pair[0]["id"], pair[1]["id"]);
    }
}

#[tokio::test]
async fn the_admin_lists_incidents_even_with_no_channel() {
    let rig = rig_with(Dialect::Sqlite, json!({})).await;
    let (topic, group) = rig.declare(json!({}), json!({"alerts": {}})).await;
    kill_one(&topic, &group).await;
    wait_for_kinds(rig.http(), &["DeadLetters"]).await;

    let printed = async |format| {
        let mut command = rowmq();
        command.args(["alerts", "--url", rig.broker.url(), "-o", format]);
        run(command).await
    };
    assert!(printed("text").await.ends_with("Z DeadLetters group billing: Dead letters: 1\n"));
    let json: Vec<Value> = serde_json::from_str(&printed("json").await).unwrap();
    assert_eq!(json, open_alerts(rig.http()).await);
    rig.http().get("/v1/alerts?cursor=first").await.assert_invalid("cursor");

    let database = Database::new(Dialect::Sqlite).await;
    let guarded = Broker::on(&database).token("admin").start().await;
    let issued = guarded.http().put("/v1/tokens/app", json!({"consume": ["billing"]})).await.ok();
    let as_app = guarded.http().with_token(text(&issued["token"]));
    as_app.get("/v1/alerts").await.refused(403, "forbidden");
}
