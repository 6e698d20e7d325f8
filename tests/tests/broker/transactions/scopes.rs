//! Tokens, on the routes whose paths name no topic.

use futures::future::join_all;
use rowmq_tests::{Database, Dialect};
use serde_json::json;

use super::*;

/// A rig with an admin token, and a client whose token has this scope.
async fn guarded(scope: Value) -> (Rig, Group, Http) {
    let database = Database::new(Dialect::Sqlite).await;
    let rig =
        Rig { broker: Broker::on(&database).token("the-admin-token").start().await, database };
    let (_, group) = rig.declare(json!({}), both_topics()).await;
    let issued = rig.http().put("/v1/tokens/checkout", scope).await.ok();
    let http = rig.http().with_token(text(&issued["token"]));
    (rig, group, http)
}

#[tokio::test]
async fn a_token_has_a_say_only_if_it_may_publish_to_every_topic() {
    let (rig, group, http) = guarded(json!({"publish": ["orders"]})).await;
    let (admin, limited) = (Producer::at(&rig.broker), Producer(http));
    let both = json!([{"topic": "orders", "body": 1}, {"topic": "refunds", "body": 2}]);
    let problem = limited.post(both.clone(), json!({})).await.refused(403, "forbidden");
    assert_eq!(problem["field"], "messages[1].topic");

    // More of them are due than one read takes, all ahead of the token's own.
    let now = json!({"checkAfter": "0s", "checkInterval": "1h"});
    let foreign = join_all((0..300).map(|_| admin.post(both.clone(), now.clone()))).await[0].ok();
    let own = limited.post(order(0), now).await.ok();
    limited.get(&foreign).await.refused(403, "forbidden");
    limited.commit(&foreign).await.refused(403, "forbidden");
    limited.rollback(&foreign).await.refused(403, "forbidden");
    assert_eq!(limited.listed("").await, [own["id"].clone()]);
    assert_eq!(texts(&limited.checks(1000, "0s").await, "id"), [text(&own["id"])]);
    assert_eq!(admin.checks(1000, "0s").await.len(), 300);

    limited.commit(&own).await.ok();
    assert_eq!(numbers(&group.consume(1).await), [0]);
    limited.0.get("/v1/outbox/rejected").await.refused(403, "forbidden");
    limited.0.delete("/v1/outbox/rejected/1").await.refused(403, "forbidden");
    Producer(rig.http().with_token("unknown")).get(&own).await.refused(401, "unauthorized");
}

#[tokio::test]
async fn an_ack_publishes_only_where_its_token_may() {
    let (rig, group, http) = guarded(json!({"consume": ["billing"], "publish": ["refunds"]})).await;
    rig.topic("orders").publish(numbered(0..1)).await;
    let receipts = texts(&group.take(1).await, "receipt");
    let ack = |topic| json!({"receipts": receipts, "publish": [{"topic": topic, "body": 1}]});
    let limited = Group::new(&http, "billing");

    limited.post("ack", ack("orders")).await.refused(403, "forbidden");
    assert_eq!(group.counts().await, Counts { in_flight: 1, ..Counts::NONE });
    limited.post("ack", ack("refunds")).await.ok();
    assert_eq!(texts(&group.consume(1).await, "topic"), ["refunds"]);
}
