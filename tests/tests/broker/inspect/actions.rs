use rowmq_tests::{Dialect, on_each_database, on_each_server, temp_dir};
use serde_json::json;

use super::{Admin, one_of_each_status, plain};
use crate::rig::*;

on_each_database!(
    done_settles_a_message_wherever_it_waits,
    dead_buries_a_message_wherever_it_waits,
    retry_ends_waits_and_repeats_finished_messages_only_on_purpose,
    a_key_goes_on_without_the_messages_taken_from_its_lane,
    a_deleted_body_is_in_no_row,
    a_purge_spares_what_another_group_awaits,
    a_selection_must_be_narrowed_and_can_be_tried,
);
on_each_server!(no_broker_serves_a_deleted_or_an_old_body_from_its_cache);

async fn done_settles_a_message_wherever_it_waits(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (group, admin) = (one_of_each_status(&rig).await, Admin(rig.http()));
    assert_eq!(admin.act("done", "topic=orders", json!({})).await, 4);
    assert_eq!(group.counts().await, Counts::NONE);
    assert_eq!(admin.find("status=done").await, "dead done inFlight ready retrying");
    assert_eq!(admin.act("done", "topic=orders", json!({})).await, 0);
    group.assert_drained().await;
    assert_eq!(admin.find("status=done").await, "dead done inFlight ready retrying");
}

async fn dead_buries_a_message_wherever_it_waits(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (group, admin) = (one_of_each_status(&rig).await, Admin(rig.http()));
    assert_eq!(admin.act("dead", "group=billing", json!({})).await, 3);
    assert_eq!(group.counts().await, Counts { dead: 4, ..Counts::NONE });
    assert_eq!(admin.find("status=dead").await, "dead inFlight ready retrying");

    // The cursor has yet to pass the one that was ready.
    assert_eq!(group.replay(json!({"all": true})).await, 4);
    assert_eq!(words(&group.consume(4).await).split(' ').count(), 4);
    group.assert_drained().await;
}

async fn retry_ends_waits_and_repeats_finished_messages_only_on_purpose(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (group, admin) = (one_of_each_status(&rig).await, Admin(rig.http()));
    assert_eq!(admin.act("retry", "topic=orders", json!({})).await, 3);
    assert_eq!(
        sorted(texts(&group.consume(4).await, "body")),
        ["dead", "delayed", "ready", "retrying"]
    );
    group.assert_nothing_comes().await;

    let ids = [
        texts(&admin.search("key=done").await, "id"),
        texts(&admin.search("key=expired").await, "id"),
    ];
    assert_eq!(admin.act_on("retry", &ids.concat()).await, 2);
    assert_eq!(words(&group.consume(2).await), "done expired");
    assert_eq!(group.counts().await, Counts { in_flight: 1, ..Counts::NONE });
}

async fn a_key_goes_on_without_the_messages_taken_from_its_lane(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    let ids = topic.publish((0..600).map(|number| json!({"body": number, "key": "k"}))).await;
    group.nack(&group.take(1).await, json!({"delay": "1h"})).await;
    group.assert_nothing_comes().await;
    let admin = Admin(rig.http());
    assert_eq!(admin.search("status=ready&limit=1000").await.len(), 599);

    let removed = [5, 300, 301, 599];
    admin.delete(&ids[5]).await;
    assert_eq!(admin.act_on("done", &ids[300..302]).await, 2);
    assert_eq!(admin.act_on("dead", &ids[599..]).await, 1);
    assert_eq!(admin.act_on("done", &ids[300..302]).await, 0);
    assert_eq!(group.counts().await, Counts { ready: 595, retrying: 1, dead: 1, ..Counts::NONE });

    admin.delete(&ids[0]).await;
    let rest: Vec<u64> = (1..600).filter(|number| !removed.contains(number)).collect();
    assert_eq!(integers(&group.consume(595).await, "body"), rest);
    group.assert_nothing_comes().await;
    assert_eq!(group.counts().await, Counts { dead: 1, ..Counts::NONE });
}

async fn a_deleted_body_is_in_no_row(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let secret =
        |more| merged(json!({"body": "SECRET", "key": "SECRET", "headers": {"h": "SECRET"}}), more);
    let mut ids = topic.publish([secret(json!({})), secret(json!({})), secret(json!({}))]).await;
    let held = group.take(3).await;
    group.nack(&held[..2], json!({"dead": true})).await;
    group.replay(json!({"ids": [held[0]["id"]]})).await;
    ids.extend(topic.publish([secret(json!({})), secret(json!({"delay": "1h"}))]).await);
    topic.publish(plain("KEPT")).await;

    let admin = Admin(rig.http());
    assert_eq!(admin.act("delete", "key=SECRET", json!({})).await, 5);
    group.assert_stale(&held[2..]).await;
    let gone = admin.get(&ids[0]).await.ok();
    assert_eq!(
        (&gone["status"], gone.get("body"), gone.get("key")),
        (&json!("deleted"), None, None)
    );
    assert_eq!(gone["trace"]["changes"][0]["action"], "delete");
    assert_eq!(admin.find("").await, "KEPT");

    let folder = temp_dir();
    let file = folder.path().join("dump");
    rig.database.dump(&file).await;
    let dump = String::from_utf8_lossy(&std::fs::read(file).unwrap()).to_uppercase();
    let has = |text: &str| {
        dump.contains(text)
            || dump.contains(&text.bytes().map(|it| format!("{it:X}")).collect::<String>())
    };
    assert!(has("KEPT") && !has("SECRET"));

    assert_eq!(group.counts().await, Counts { ready: 1, ..Counts::NONE });
    group.post("seek", json!({"to": "earliest"})).await.ok();
    assert_eq!(words(&group.consume(1).await), "KEPT");
    group.assert_drained().await;
}

async fn a_purge_spares_what_another_group_awaits(dialect: Dialect) {
    let (rig, topic, billing) = Rig::with_group(dialect, json!({})).await;
    let (audit, admin) = (rig.add_group("audit", json!({})).await, Admin(rig.http()));
    let ids = topic.publish(plain("a b")).await;
    billing.nack(&billing.take(2).await, json!({"dead": true})).await;
    audit.consume(1).await;

    assert_eq!(admin.act("delete", "topic=orders&status=dead&olderThan=1h", json!({})).await, 0);
    assert_eq!(admin.act("delete", "topic=orders&status=dead&olderThan=0s", json!({})).await, 2);
    billing.assert_drained().await;
    assert_eq!(admin.status(&ids[0]).await, "deleted");
    assert_eq!(
        texts(&list(admin.get(&ids[1]).await.ok(), "groups"), "status"),
        ["ready", "deleted"]
    );
    assert_eq!(words(&audit.consume(1).await), "b");
}

async fn a_selection_must_be_narrowed_and_can_be_tried(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..5000)).await;
    let admin = Admin(rig.http());
    rig.http().post("/v1/messages/delete?status=ready", json!({})).await.assert_invalid("topic");
    assert_eq!(admin.act_on("delete", &[]).await, 0);
    assert_eq!(admin.act("delete", "topic=orders", json!({"dryRun": true})).await, 5000);
    assert_eq!(group.counts().await.ready, 5000);

    assert_eq!(admin.act("delete", "topic=orders", json!({})).await, 5000);
    assert_eq!(group.counts().await, Counts::NONE);
    topic.publish(numbered(5000..5001)).await;
    assert_eq!(numbers(&group.consume(1).await), [5000]);
    group.assert_drained().await;
}

async fn no_broker_serves_a_deleted_or_an_old_body_from_its_cache(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let other = rig.add_broker().await;
    let (ids, admin) = (topic.publish(plain("a b")).await, Admin(other.http()));
    group.nack(&group.take(1).await, json!({"delay": "1h"})).await;

    admin.delete(&ids[1]).await;
    admin.patch(&ids[0], json!({"body": "new", "delay": "0s"})).await.ok();
    for group in [group, rig.add_group("latecomer", json!({})).await] {
        assert_eq!(words(&group.consume(1).await), "new");
        group.assert_drained().await;
    }
}

#[tokio::test]
async fn a_small_selection_takes_one_request_however_slow_the_database_is() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    topic.publish([json!({"body": 0, "delay": "1h"}), json!({"body": 1})]).await;
    let mut other = rig.database.connect().await;
    other.execute("BEGIN IMMEDIATE").await;
    let deleting = rig.http().post("/v1/messages/delete?topic=orders", json!({}));
    let (answer, ()) = tokio::join!(deleting, async {
        tokio::time::sleep(QUIET).await;
        other.execute("ROLLBACK").await;
    });
    let changed = answer.ok();
    assert_eq!((&changed["count"], &changed["next"]), (&json!(2), &json!(null)));
    group.assert_drained().await;
}
