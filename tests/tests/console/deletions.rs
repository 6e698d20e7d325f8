//! The pages that delete and pause topics and groups.

use rowmq_tests::Browser;

use super::*;

/// The hidden fields of a confirmation, as a browser would send them.
fn confirmed(page: &Shown) -> [(&'static str, &str); 2] {
    ["version", "discard"].map(|name| {
        let (_, rest) = page.html.split_once(&format!(r#"name="{name}" value=""#)).expect(name);
        (name, rest.split('"').next().unwrap())
    })
}

#[tokio::test]
async fn a_topics_confirmation_counts_everything_and_deletes_nothing_else() {
    const PAGE: &str = "delete-topic?name=orders";
    let rig = two_applications(Dialect::Sqlite).await;
    let mut ann = Visitor::signed_in(&rig.broker, &[("user", "ann"), ("password", PASSWORD)]).await;
    let topic = rig.topic("orders");
    rig.add_group("fraud", json!({"application": "bank"})).await;
    topic.publish(numbered(0..2)).await;
    let prepare = json!({"producer": "p", "messages": [{"topic": "orders", "body": 1}]});
    rig.http().post("/v1/transactions", prepare).await.ok();

    let first = ann.get(PAGE).await;
    for words in ["2 stored", "1 message of undecided", "applications lose 2 more", ">billing<"] {
        first.assert_shows(200, words);
    }
    assert!(!first.html.contains("fraud"));
    topic.publish(numbered(2..3)).await;
    let second = ann.post(PAGE, &confirmed(&first)).await;
    second.assert_shows(412, "more messages would be lost than you confirmed");
    second.assert_shows(412, "3 stored");
    assert!(!second.html.contains("force"));

    assert!(ann.post(PAGE, &confirmed(&second)).await.location().contains("done=deleted"));
    ann.post(PAGE, &confirmed(&second)).await.assert_shows(200, "has already been deleted");
    topic.put(json!({"application": "shop"})).await.ok();
    ann.post(PAGE, &confirmed(&second)).await.assert_shows(412, "or created it again");
    topic.get().await.ok();
}

#[tokio::test]
async fn a_managed_group_can_be_paused_but_is_not_offered_for_deletion() {
    let rig = two_applications(Dialect::Sqlite).await;
    let (mut admin, group) = (Visitor::admin(&rig.broker).await, rig.group("billing"));
    rig.http().put(&group.path("?manager=m&adopt=true"), group.get().await.ok()).await.ok();
    for (page, paused) in [("pause?name=billing&paused=on", true), ("pause?name=billing", false)] {
        admin.post(page, &[]).await.location();
        assert_eq!(group.stats().await["paused"], paused);
    }
    let page = admin.get("delete-group?name=billing").await;
    page.assert_shows(200, "Managed by m");
    assert!(!page.html.contains(r#"name="discard""#));
}

#[tokio::test]
#[ignore = "needs Chromium; use tests/run"]
async fn a_stale_confirmation_asks_again_and_a_busy_group_can_still_be_deleted() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let browser = Browser::start().await;
    topic.publish(numbered(0..2)).await;
    browser.open(&format!("{}/delete-group?name=billing", rig.broker.url())).await;
    browser.expect("This discards 2 unconsumed messages").await;
    topic.publish(numbered(2..5)).await;
    browser.click("Delete").await;
    browser.expect("This discards 5 unconsumed messages").await;
    assert_eq!(group.counts().await.ready, 5);

    topic.publish(numbered(5..6)).await;
    browser.tick("[name=unlimited]").await;
    browser.click("Delete").await;
    browser.expect("Deleted.").await;
    group.get().await.refused(404, "not_found");
}
