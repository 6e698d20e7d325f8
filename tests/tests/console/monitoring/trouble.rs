//! Finding the groups that need attention.

use rowmq_tests::{eventually, on_each_database};

use super::*;

on_each_database!(a_consumer_that_holds_messages_and_settles_none_needs_attention);

#[tokio::test]
async fn no_trouble_hides_behind_many_dead_letters() {
    let rig = Rig::start(Dialect::Sqlite).await;
    let topic = rig.topic("orders");
    topic.publish(numbered(0..2)).await;
    for number in 0..13 {
        let group = rig.add_group(&format!("dying-{number:02}"), json!({})).await;
        group.nack(&group.take(2).await, json!({"dead": true})).await;
    }
    for (name, count) in [("stalled", 450), ("idle", 1)] {
        rig.topic(name).publish(numbered(0..count)).await;
        rig.add_group(name, json!({"subscriptions": [{"topic": name}]})).await;
    }
    rig.add_group("halted", json!({"subscriptions": [{"topic": "idle"}], "paused": true})).await;
    rig.add_group("calm", json!({"startAt": "Latest"})).await;

    let mut visitor = Visitor::new(&rig.broker);
    let first = visitor.get("").await;
    first.assert_shows(200, "12 of 16 problems");
    let on_first = groups_in(&first);
    // The largest problem leads, and the only one of its kind is shown however small it is.
    assert_eq!([&on_first[0], &on_first[11]], ["stalled", "halted"]);
    let on_second = groups_in(&visitor.get(&link_named(&first, "Next")).await);
    assert_eq!(on_second, ["dying-10", "dying-11", "dying-12", "idle"]);
    assert_eq!(
        groups_in(&visitor.get(&link_named(&first, "No consumer (2)")).await),
        ["stalled", "idle"]
    );
    assert_eq!(groups_in(&visitor.get(&link_named(&first, "Dead letters (13)")).await).len(), 13);

    let by_state = groups_in(&visitor.get("groups?sort=state").await);
    assert_eq!(by_state[..3], ["stalled", "idle", "dying-00"]);
    assert_eq!(by_state[15..], ["halted", "calm"]);
    assert_eq!(groups_in(&visitor.get("groups?state=attention").await).len(), 16);
    assert_eq!(groups_in(&visitor.get("groups?state=paused&topic=idle").await), ["halted"]);
    visitor.get("groups?state=hung").await.assert_shows(200, "Nothing matches.");
    let topics = visitor.get("topics?sort=backlog").await;
    assert_eq!(parts(&topics.html, "./topic?name=", "\""), ["stalled", "idle", "orders"]);
}

async fn a_consumer_that_holds_messages_and_settles_none_needs_attention(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"lease": "1s"})).await;
    let busy = rig.add_group("busy", json!({"lease": "1h"})).await;
    let failing = rig.add_group("failing", json!({})).await;
    topic.publish(numbered(0..3)).await;
    busy.take(2).await;
    failing.nack(&failing.take(1).await, json!({"delay": "1h"})).await;
    // As a client does that goes on extending the lease of a handler that hangs.
    let held = group.take_with(2, json!({"consumer": "worker-7", "lease": "1h"})).await;

    let mut visitor = Visitor::new(&rig.broker);
    let words = "The consumer worker-7 holds messages, and has settled none of them for";
    eventually("both groups are reported", async || {
        let html = visitor.get("").await.html;
        html.contains(words) && html.contains("with 1 failed attempt and no success")
    })
    .await;
    assert_eq!(groups_in(&visitor.get("groups?state=hung").await), ["billing"]);
    assert_eq!(groups_in(&visitor.get("groups?state=failing").await), ["failing"]);
    visitor.get("group?name=billing").await.assert_shows(200, words);
    group.ack(&held).await;
    assert!(!visitor.get("").await.html.contains("Hung consumer"));
}

#[tokio::test]
async fn a_managed_group_is_paused_and_purged_from_its_page() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let apply = async |paused| {
        let spec = json!({"subscriptions": [{"topic": "orders"}], "paused": paused});
        rig.http()
            .put("/v1/groups/billing?manager=ConsumerGroup/shop/billing&adopt=true", spec)
            .await
            .ok()
    };
    apply(false).await;
    let mut visitor = Visitor::new(&rig.broker);
    for (button, paused) in [("Pause", true), ("Resume", false)] {
        let page = visitor.get("group?name=billing").await;
        page.assert_shows(200, &format!(">{button}</button>"));
        let action = parts(&page.html, "action=\"./pause", "\"").remove(0);
        visitor.post(&format!("pause{action}"), &[]).await.location();
        assert_eq!(group.stats().await["paused"] == true, paused);
    }
    apply(true).await;
    let page = visitor.get("group?name=billing").await;
    page.assert_shows(200, "Its manifest pauses this group");
    assert!(!page.html.contains("./pause"));
    assert_eq!(link_named(&page, "Purge"), "./act?group=billing&action=delete");
}
