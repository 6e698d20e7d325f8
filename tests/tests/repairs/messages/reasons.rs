//! Selecting dead letters by their reason.

use rowmq_tests::{on_each_database, on_sqlite};

use super::*;

on_each_database!(a_reason_selects_dead_letters_everywhere);
on_sqlite!(a_note_that_is_cut_says_so, pages_of_one_reason_miss_nothing);

async fn a_reason_selects_dead_letters_everywhere(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let Scene { rig, billing, audit, admin, .. } = &scene;
    scene.fail("a b", "no card").await;
    scene.fail("c", "timeout").await;
    scene.fail("d", "").await;
    kill(audit, 1, "timeout").await;

    assert_eq!(admin.find("reason=no+card").await, "a b");
    assert_eq!(admin.find("reason=timeout").await, "a c");
    assert_eq!(admin.find("reason=&group=billing").await, "d");
    let listed = admin.0.get(&billing.path("/dead-letters?reason=timeout")).await.ok();
    assert_eq!(words(&list(listed, "messages")), "c");
    admin.0.get("/v1/messages?reason=timeout&status=done").await.assert_invalid("reason");

    let retried = admin.act("retry?topic=orders&reason=timeout", json!({})).await;
    let each = json!([{"group": "audit", "count": 1}, {"group": "billing", "count": 1}]);
    assert_eq!(retried["groups"], each);
    assert_eq!(admin.count("delete?group=billing&reason=no+card", json!({})).await, 2);
    assert_eq!(words(&billing.dead_letters().await), "d");
    assert_eq!(words(&billing.consume(1).await), "c");

    // After a seek, one message has two dead letters, and each goes by its own reason.
    billing.post("seek", json!({"to": "earliest"})).await.ok();
    kill(billing, 4, "again").await;
    assert_eq!(admin.count("delete?group=billing&reason=again", json!({})).await, 4);
    assert_eq!(words(&billing.dead_letters().await), "d");
    assert_eq!(billing.counts().await, Counts { dead: 1, ..Counts::NONE });
    assert!(!rig.http().get("/v1/audit").await.text.contains("card"));
}

async fn pages_of_one_reason_miss_nothing(dialect: Dialect) {
    let Scene { rig, topic, billing, .. } = &Scene::start(dialect).await;
    topic.publish(numbered(0..2400)).await;
    for (count, reason) in [(2, "rare"), (2300, "common"), (98, "rare")] {
        kill(billing, count, reason).await;
    }
    let (mut found, mut cursor) = (Vec::new(), Some(String::new()));
    while let Some(position) = cursor {
        let path = billing.path(&format!("/dead-letters?reason=rare&limit=30{position}"));
        let page = rig.http().get(&path).await.ok();
        cursor = page["next"].as_str().map(|next| format!("&cursor={next}"));
        found.extend(numbers(&list(page, "messages")));
    }
    assert_eq!(found, Vec::from_iter((0..2).chain(2302..2400)));
}

async fn a_note_that_is_cut_says_so(dialect: Dialect) {
    let scene = Scene::start(dialect).await;
    let reason = format!("{}Caused by: no card", "\tat Billing.charge\n".repeat(40));
    let message = scene.admin.get(&scene.fail("a", &reason).await[0]).await;
    let note = text(&message["trace"]["attempts"][0]["note"]);
    assert!(reason.starts_with(note.strip_suffix('…').unwrap()) && note.len() == 512, "{note}");
    assert_eq!(message["groups"][1]["reason"], reason);
}
