use std::time::{Duration, Instant};

use rowmq_tests::{Dialect, on_each_database};
use serde_json::json;

use super::{Admin, plain};
use crate::rig::*;

on_each_database!(
    a_delayed_message_can_be_edited_moved_and_cancelled,
    a_retry_gets_a_new_body_time_and_number_of_attempts,
    only_a_waiting_message_takes_a_valid_edit,
    a_row_that_edits_have_grown_still_delivers,
);

async fn a_delayed_message_can_be_edited_moved_and_cancelled(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let ids = topic.publish(["a", "b"].map(|body| json!({"body": body, "delay": "1h"}))).await;
    let cancel =
        async |id: &str| rig.http().post(&format!("/v1/messages/{id}/cancel"), json!({})).await;
    cancel(&ids[0]).await.assert_status(204);
    cancel(&ids[0]).await.refused(404, "not_found");

    let (admin, asked) = (Admin(rig.http()), Instant::now());
    let edited = admin.patch(&ids[1], json!({"body": {"n": 1}, "attemptsLeft": 1})).await.ok();
    assert_eq!((&edited["body"], &edited["status"]), (&json!({"n": 1}), &json!("delayed")));
    admin.patch(&ids[1], json!({"delay": "300ms"})).await.ok();
    let held = group.take(1).await;
    assert!(asked.elapsed() >= Duration::from_millis(300));
    assert_eq!((text(&held[0]["id"]), &held[0]["body"]), (&*ids[1], &json!({"n": 1})));

    cancel(&ids[1]).await.refused(409, "conflict");
    group.nack(&held, json!({})).await;
    assert_eq!(admin.act("done", "group=billing&status=dead", json!({})).await, 1);
    group.assert_drained().await;
    topic.delete().await.assert_status(204);
}

async fn a_retry_gets_a_new_body_time_and_number_of_attempts(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    let (ids, admin) = (topic.publish(keyed("a1 a2")).await, Admin(rig.http()));
    group.nack(&group.take(1).await, json!({"delay": "1h"})).await;

    let moved = admin.patch(&ids[0], json!({"deliverAt": "2999-01-01T00:00:00Z"})).await.ok();
    assert_eq!(moved["groups"][0]["retryAt"], "2999-01-01T00:00:00Z");
    admin.patch(&ids[0], json!({"body": "a0", "delay": "0s", "attemptsLeft": 1})).await.ok();
    let held = group.take(1).await;
    assert_eq!((words(&held), integers(&held, "attempt")), ("a0".to_owned(), vec![2]));
    group.nack(&held, json!({})).await;
    assert_eq!(words(&group.dead_letters().await), "a0");
    assert_eq!(words(&group.consume(1).await), "a2");
    let changes = list(admin.get(&ids[0]).await.ok()["trace"].take(), "changes");
    assert_eq!(texts(&changes, "action"), ["edit", "edit"]);
}

async fn only_a_waiting_message_takes_a_valid_edit(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"maxMessageBytes": 4}), json!({})).await;
    let (ids, admin) = (topic.publish(plain("a")).await, Admin(rig.http()));
    admin.patch(&ids[0], json!({"body": "b"})).await.refused(409, "conflict");
    group.nack(&group.take(1).await, json!({"dead": true})).await;

    admin.patch(&ids[0], json!({"delay": "1s"})).await.refused(409, "conflict");
    admin.patch(&ids[0], json!({"body": "large"})).await.refused(413, "too_large");
    admin.patch(&ids[0], json!({"attemptsLeft": 0})).await.assert_invalid("attemptsLeft");
    admin.patch(&ids[0], json!({})).await.refused(400, "invalid");
    assert_eq!(admin.get(&ids[0]).await.ok()["trace"]["changes"], json!([]));
    assert_eq!(words(&group.dead_letters().await), "a");
}

async fn a_row_that_edits_have_grown_still_delivers(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let (ids, admin) = (topic.publish(plain("a b c")).await, Admin(rig.http()));
    group.nack(&group.take(3).await, json!({"delay": "1h"})).await;
    let large = |id: &str| id.repeat(40_000);
    for id in &ids {
        admin.patch(id, json!({"body": large(id), "delay": "0s"})).await.ok();
    }
    for message in group.consume(3).await {
        assert!(message["body"] == large(text(&message["id"])));
    }
    group.assert_drained().await;
}
