//! Figures are true, and a list that is cut says so.

use rowmq_tests::eventually;

use super::*;

#[tokio::test]
async fn a_list_that_is_cut_says_so_and_leads_to_the_rest() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    for number in 0..130 {
        group.register(&format!("worker-{number:03}"), json!({"ttl": "1h"})).await.ok();
    }
    for number in 0..50 {
        rig.add_group(&format!("group-{number:02}"), json!({})).await;
    }
    let mut visitor = Visitor::new(&rig.broker);
    let page = visitor.get("group?name=billing").await;
    page.assert_shows(200, "100 of 130 consumers");
    let rest = visitor.get(&link_named(&page, "Next")).await;
    rest.assert_shows(200, "30 of 130 consumers");
    rest.assert_shows(200, "worker-129");
    let cluster = visitor.get("cluster").await;
    let others = link_named(&cluster, "100 of 130 consumers of billing: show the others");
    assert_eq!(others, link_named(&page, "Next"));

    topic.publish(numbered(0..1)).await;
    let page = visitor.get("topic?name=orders").await;
    page.assert_shows(200, "50 of 51 groups");
    assert_eq!(link_named(&page, "Show all"), "./groups?topic=orders");
    // The next page keeps the filter and the order.
    let sorted = visitor.get("groups?topic=orders&sort=state").await;
    assert_eq!(groups_in(&visitor.get(&link_named(&sorted, "Next")).await), ["billing"]);

    for number in 0..101 {
        let producer = rig.http().with_header("rowmq-client", &format!("app-{number}"));
        Topic::new(&producer, "orders").publish(numbered(0..1)).await;
    }
    eventually("the producers are saved", async || {
        visitor.get("topic?name=orders").await.html.contains("Only the 100 producers")
    })
    .await;
}

#[tokio::test]
async fn the_figures_of_a_shared_topic_are_true_and_name_no_other_group() {
    let rig = two_applications(Dialect::Sqlite).await;
    let alerting = json!({"application": "shop", "alerts": {"deadLetters": 1}});
    let shared = rig.topic("shared");
    shared.put(alerting).await.ok();
    let spec = json!({"application": "bank", "subscriptions": [{"topic": "shared"}]});
    let auditors = rig.add_group("auditors", spec).await;
    shared.publish(numbered(0..1235)).await;
    auditors.nack(&auditors.take(1).await, json!({"dead": true, "reason": "private"})).await;
    rig.topic("orders").publish(numbered(0..5)).await;
    let mut ann = member(&rig).await;
    eventually("the alert opens", async || ann.get("").await.html.contains("Dead letters: 1"))
        .await;

    let (overview, topic) = (ann.get("").await, ann.get("topic?name=shared").await);
    topic.assert_shows(200, "This topic is consumed by 1 group of other applications");
    for hidden in ["No group consumes", "auditors", "private"] {
        assert!(!topic.html.contains(hidden) && !overview.html.contains(hidden), "{hidden}");
    }
    for (page, backlog) in [(overview, "5"), (topic, "1,234")] {
        assert_eq!(parts(&page.html, "<span>Backlog</span><strong>", "<"), [backlog]);
        assert_eq!(parts(&page.html, "\"warning\">Messages <strong>", "<"), [backlog]);
    }
}

#[tokio::test]
async fn the_audit_page_searches_and_says_when_nothing_matches() {
    let rig = two_applications(Dialect::Sqlite).await;
    rig.group("ledger").force_delete().await;
    let mut admin = Visitor::admin(&rig.broker).await;
    for (query, names) in [
        ("text=PAY", &["payments"][..]),
        ("by=admin&action=delete", &["ledger"]),
        ("by=ann", &[]),
        ("name=nothing", &[]),
    ] {
        let page = admin.get(&format!("audit?{query}")).await;
        assert_eq!(parts(&page.html, "href=\"./audit?name=", "\""), names);
        assert_eq!(page.html.contains("Nothing matches."), names.is_empty());
        assert!(!page.html.contains("Nothing has been changed yet"));
    }
    admin.get("audit?action=burn").await.assert_shows(400, "is not in the list</em>");
}
