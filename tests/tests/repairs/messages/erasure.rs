//! A deletion by key leaves none of the messages' text in the database.

use rowmq_tests::{on_each_database, temp_dir};

use super::*;

on_each_database!(no_reason_note_or_copy_is_left, undecided_messages_are_erased_too);

/// Whether a dump of the database has `word`, as text or in hexadecimal digits.
async fn is_stored(rig: &Rig, word: &str) -> bool {
    let folder = temp_dir();
    let file = folder.path().join("dump");
    rig.database.dump(&file).await;
    let dump = String::from_utf8_lossy(&std::fs::read(file).unwrap()).to_uppercase();
    let digits: String = word.bytes().map(|byte| format!("{byte:X}")).collect();
    dump.contains(word) || dump.contains(&digits)
}

async fn no_reason_note_or_copy_is_left(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let Scene { rig, topic, billing, audit, admin, .. } = &scene;
    let secret = json!({"body": "SECRET", "key": "SECRET"});
    let ids = topic.publish([secret.clone(), secret, json!({"body": "other"})]).await;

    // The third message stays in flight, so that the lease with the notes stays open and cached.
    let held = audit.take(3).await;
    audit.settle("ack", &held[..1], json!({"note": "mailed SECRET"})).await;
    audit.nack(&held[1..2], json!({"dead": true, "reason": "bounce: SECRET"})).await;
    admin.patch(&ids[1], json!({"body": "SECRET, mended", "group": "audit"})).await.ok();

    // A seek detaches the dead letters, so their replays are leased at other offsets.
    kill(billing, 2, "no card: SECRET").await;
    billing.post("seek", json!({"to": "earliest"})).await.ok();
    assert_eq!(admin.count("delete?group=billing&status=ready", json!({})).await, 3);
    assert_eq!(billing.replay(json!({"all": true, "reason": "no card: SECRET"})).await, 2);
    billing.settle("ack", &billing.take(2).await, json!({"note": "SECRET at last"})).await;

    assert_eq!(admin.act("delete?key=SECRET", json!({})).await["erased"], 2);
    audit.settle("ack", &held[2..], json!({"note": "KEPT"})).await;
    assert!(is_stored(rig, "KEPT").await && !is_stored(rig, "SECRET").await);
    assert_eq!(admin.get(&ids[0]).await["trace"]["attempts"].as_array().unwrap().len(), 2);
    assert_eq!((billing.counts().await, audit.counts().await), (Counts::NONE, Counts::NONE));
}

async fn undecided_messages_are_erased_too(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let Scene { rig, topic, billing, audit, admin, .. } = &scene;
    rig.topic("refunds").put(json!({"partitions": 8})).await.ok();
    let prepare = async |messages: &[(&str, &str)]| {
        let message =
            |(topic, key): &(&str, &str)| json!({"topic": topic, "key": key, "body": key});
        let messages = Vec::from_iter(messages.iter().map(message));
        let request = json!({"producer": "shop", "messages": messages});
        format!(
            "/v1/transactions/{}",
            text(&rig.http().post("/v1/transactions", request).await.ok()["id"])
        )
    };
    let only = prepare(&[("orders", "SECRET"), ("refunds", "SECRET")]).await;
    let mixed = prepare(&[("orders", "SECRET"), ("orders", "KEPT"), ("refunds", "KEPT")]).await;
    // Each group has deleted this message for itself, which erases nothing.
    topic.publish([json!({"key": "SECRET", "body": ""})]).await;
    for group in ["billing", "audit"] {
        assert_eq!(admin.act(&format!("delete?group={group}"), json!({})).await["erased"], 0);
    }

    assert_eq!(admin.act("delete?topic=refunds", json!({})).await["count"], 0);
    let confirmed = admin.preview("delete?key=SECRET", json!({}), 4).await;
    let erased = admin.act("delete?key=SECRET", confirmed).await;
    assert_eq!((&erased["erased"], &erased["undecided"]), (&json!(4), &json!(3)));
    assert!(is_stored(rig, "KEPT").await && !is_stored(rig, "SECRET").await);

    rig.http().post(&format!("{only}/commit"), json!({})).await.refused(409, "already_decided");
    rig.topic("refunds").force_delete().await;
    let committed = rig.http().post(&format!("{mixed}/commit"), json!({})).await.ok();
    assert_eq!(committed["deletedTopics"], json!(["refunds"]));
    assert_eq!(words(&billing.consume(1).await), "KEPT");
    assert_eq!(audit.counts().await, Counts { ready: 1, ..Counts::NONE });
}
