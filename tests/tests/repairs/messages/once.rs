//! An action touches only what its dry run counted, and only once.

use rowmq_tests::{eventually_eq, on_each_database};

use super::*;

on_each_database!(
    a_stale_retry_is_refused_and_delivers_nothing,
    an_action_leaves_what_changed_after_its_count,
    two_people_who_confirm_at_once_replay_once,
);

async fn assert_outdated(admin: &Admin, request: &str, selection: &Value, words: &str) {
    let problem = admin.post(request, selection.clone()).await.refused(412, "precondition_failed");
    assert!(text(&problem["detail"]).contains(words), "{problem}");
}

async fn a_stale_retry_is_refused_and_delivers_nothing(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let Scene { topic, billing, audit, admin, .. } = &scene;
    let ids = scene.fail("a", "no card").await;
    audit.consume(1).await;

    let replay = "retry?group=billing&status=dead";
    let confirmed = admin.preview(replay, json!({"ids": ids}), 1).await;
    assert_eq!(admin.count(replay, confirmed.clone()).await, 1);
    assert_outdated(admin, replay, &confirmed, "is no longer dead").await;
    kill(billing, 1, "no card").await;
    assert_outdated(admin, replay, &confirmed, "has changed since it was read").await;

    // Without a group or a status, the repeat would deliver the message to both groups.
    let confirmed = admin.preview("retry", json!({"ids": ids}), 1).await;
    assert_eq!(admin.count("retry", confirmed.clone()).await, 1);
    billing.consume(1).await;
    assert_outdated(admin, "retry", &confirmed, "has changed since it was read").await;

    let ids = topic.publish(plain("b")).await;
    billing.nack(&billing.take(1).await, json!({"delay": "1h"})).await;
    let retry = "retry?group=billing&status=retrying";
    let confirmed = admin.preview(retry, json!({"ids": ids}), 1).await;
    assert_eq!(admin.count(retry, confirmed.clone()).await, 1);
    billing.consume(1).await;
    assert_outdated(admin, retry, &confirmed, "is no longer retrying").await;

    let ids = topic.publish([json!({"body": "c", "delay": "1h"})]).await;
    let confirmed = admin.preview("retry", json!({"ids": ids}), 1).await;
    assert_eq!(admin.act("retry", confirmed.clone()).await["delayed"], 1);
    billing.consume(1).await;
    assert_eq!(words(&audit.consume(2).await), "b c");
    assert_outdated(admin, "retry", &confirmed, "has changed since it was read").await;
    assert_eq!((billing.counts().await, audit.counts().await), (Counts::NONE, Counts::NONE));
}

async fn an_action_leaves_what_changed_after_its_count(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let Scene { topic, billing, admin, .. } = &scene;
    topic.publish(plain("a b c d e")).await;
    kill(billing, 2, "").await;
    let purge = "delete?group=billing&status=dead";
    let confirmed = admin.preview(purge, json!({}), 2).await;
    kill(billing, 3, "").await;
    assert_eq!(admin.count(purge, confirmed).await, 2);
    assert_eq!(words(&billing.dead_letters().await), "c d e");

    let replay = "retry?group=billing&status=dead";
    let confirmed = admin.preview(replay, json!({}), 3).await;
    assert_eq!(admin.count(replay, confirmed.clone()).await, 3);
    kill(billing, 3, "").await;
    assert_eq!(admin.count(replay, confirmed).await, 0);

    // A message that a consumer takes meanwhile was counted. One that was still delayed was not.
    topic.publish(plain("f")).await;
    let delayed = topic.publish([json!({"body": "g", "delay": "1h"})]).await;
    let confirmed = admin.preview("delete?group=billing", json!({}), 4).await;
    let held = billing.take(1).await;
    admin.patch(&delayed[0], json!({"delay": "0s"})).await.ok();
    eventually_eq("ready", 1, async || billing.counts().await.ready).await;
    topic.publish(plain("h")).await;
    assert_eq!(admin.count("delete?group=billing", confirmed).await, 4);
    billing.assert_stale(&held).await;
    assert_eq!(words(&billing.consume(2).await), "g h");
}

async fn two_people_who_confirm_at_once_replay_once(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let (one, other) = (&scene.admin, &Admin(scene.rig.http().clone()));
    let ids = scene.fail("a", "").await;
    scene.audit.consume(1).await;
    let confirmed = one.preview("retry", json!({"ids": ids}), 1).await;
    let answers =
        tokio::join!(one.post("retry", confirmed.clone()), other.post("retry", confirmed));
    assert_eq!(sorted([answers.0.status, answers.1.status]), [200, 412]);
    assert_eq!(scene.billing.counts().await, Counts { ready: 1, ..Counts::NONE });
    assert_eq!(scene.audit.counts().await, Counts::NONE);
}
