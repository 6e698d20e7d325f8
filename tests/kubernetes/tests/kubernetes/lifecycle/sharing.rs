//! What one namespace may do with another's topics.

use rowmq_tests::eventually_eq;
use serde_json::{Value, json};

use super::{Teams, app, publish, receive, token};
use crate::site::{APPLIED, group, topic};

kubernetes_tests!(
    another_namespace_gets_only_what_a_topic_grants,
    withdrawn_access_stops_the_flow_and_keeps_the_messages,
    a_name_that_is_claimed_later_is_closed_to_earlier_users,
);

async fn another_namespace_gets_only_what_a_topic_grants() {
    let teams @ Teams { site, infra, shop, bank } = &Teams::start().await;
    let scope = json!({"publish": ["orders"], "consume": ["billing"]});
    bank.apply(&[group("audit", json!({})), token("app", scope)].map(|it| teams.shared(it))).await;
    bank.wait_for("consumergroup/audit", "Reconciling/TopicNotFound").await;
    let own = [topic("orders", json!({})), group("billing", json!({})), token("app", json!({}))];
    shop.apply(&own.map(|it| teams.shared(it))).await;
    shop.wait_until_all_ready().await;
    let message = bank.wait_for("consumergroup/audit", "Stalled/AccessDenied").await;
    assert!(message.contains(&format!("{{namespace: {}, consume: true}}", bank.namespace())));
    assert_eq!(site.stored("groups/audit").await, Value::Null);
    bank.wait_for("accesstoken/app", "Stalled/AccessDenied").await;
    let guest = app(bank, "app").await;
    assert_eq!(publish(&guest, "orders").await, 403);

    let access = json!([{"namespace": bank.namespace(), "publish": true, "consume": true}]);
    shop.edit("topic/orders", json!({"access": access})).await;
    bank.wait_for("consumergroup/audit", APPLIED).await;
    eventually_eq("a publish", 200, async || publish(&guest, "orders").await).await;
    assert_eq!(receive(&guest, "billing").await, 403, "the group is the shop's");

    infra.edit("brokercluster/rowmq", json!({"allowedNamespaces": [shop.namespace()]})).await;
    bank.wait_for("accesstoken/app", "Stalled/NamespaceNotAllowed").await;
    eventually_eq("a publish", 401, async || publish(&guest, "orders").await).await;
    assert_eq!(publish(&app(shop, "app").await, "orders").await, 403, "its namesake lives on");
}

async fn withdrawn_access_stops_the_flow_and_keeps_the_messages() {
    let teams @ Teams { site, shop, bank, .. } = &Teams::start().await;
    let access = json!([{"namespace": "*", "publish": true, "consume": true}]);
    let orders = [teams.shared(topic("orders", json!({"access": access})))];
    let scope = json!({"publish": ["orders"], "consume": ["audit"]});
    shop.apply(&orders).await;
    bank.apply(&[group("audit", json!({})), token("app", scope)].map(|it| teams.shared(it))).await;
    bank.wait_until_all_ready().await;
    let guest = app(bank, "app").await;
    assert_eq!(publish(&guest, "orders").await, 200);
    let flow = async || {
        let stats = guest.get("/v1/groups/audit/stats").await.status;
        (site.stored("groups/audit").await["paused"] == true, stats)
    };

    // The guest cannot keep its rights by pausing its resources.
    bank.run(&["annotate", "rowmq", "--all", "rowmq.io/paused=true"]).await;
    shop.edit("topic/orders", json!({"access": null})).await;
    eventually_eq("the flow", (true, 403), &flow).await;
    assert_eq!((publish(&guest, "orders").await, receive(&guest, "audit").await), (403, 403));
    bank.run(&["annotate", "rowmq", "--all", "rowmq.io/paused-"]).await;
    bank.wait_for("consumergroup/audit", "Stalled/AccessDenied").await;
    site.publish_to("orders").await;
    shop.apply(&orders).await;
    eventually_eq("the flow", (false, 200), &flow).await;

    shop.delete("topic/orders").await;
    eventually_eq("the flow from an orphan", (true, 403), &flow).await;
    assert_eq!(site.backlog_of("audit").await, 2);
}

async fn a_name_that_is_claimed_later_is_closed_to_earlier_users() {
    let teams @ Teams { site, infra, shop, .. } = &Teams::start().await;
    infra.apply(&[group("early", json!({})), token("app", json!({"publish": ["orders"]}))]).await;
    infra.wait_until_all_ready().await;

    shop.apply(&[teams.shared(topic("orders", json!({})))]).await;
    infra.wait_for("consumergroup/early", "Stalled/AccessDenied").await;
    infra.wait_for("accesstoken/app", "Stalled/AccessDenied").await;
    assert_eq!(publish(&app(infra, "app").await, "orders").await, 403);
    eventually_eq("paused", true, async || site.stored("groups/early").await["paused"].clone())
        .await;
}
