//! Objects that belong to a manifest.

use rowmq_tests::{Dialect, on_each_database};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    only_its_manager_changes_or_deletes_an_object,
    an_orphan_keeps_its_messages_for_whoever_adopts_it
);

const OURS: &str = "manager=Topic/shop/orders";
const THEIRS: &str = "manager=Topic/bank/orders";

/// The path of an object of each kind, with two specs for it.
fn objects() -> [(&'static str, Value, Value); 3] {
    let subscriptions = json!([{"topic": "orders"}]);
    [
        ("/v1/topics/a", json!({}), json!({"owner": "x"})),
        (
            "/v1/groups/a",
            json!({"subscriptions": subscriptions}),
            json!({"subscriptions": subscriptions, "paused": true}),
        ),
        ("/v1/tokens/a", json!({}), json!({"publish": ["orders"]})),
    ]
}

async fn only_its_manager_changes_or_deletes_an_object(dialect: Dialect) {
    let mut rig = Rig::start(dialect).await;
    for (path, spec, _) in objects() {
        rig.http().put(&format!("{path}?{OURS}"), spec).await.ok();
    }
    rig.broker.kill();
    rig.broker.restart().await;

    let http = rig.http();
    for (path, _, edited) in objects() {
        let before = http.get(path).await.ok();
        for query in ["force=true", THEIRS, &format!("{THEIRS}&adopt=true&force=true")] {
            let path = format!("{path}?{query}");
            let problem = http.put(&path, edited.clone()).await.refused(409, "managed");
            assert!(text(&problem["detail"]).contains("Topic/shop/orders"), "{problem}");
            http.delete(&path).await.refused(409, "managed");
        }
        http.delete(&format!("{path}/manager?{THEIRS}")).await.refused(409, "managed");
        http.delete(&format!("{path}/manager")).await.assert_invalid("manager");
        assert_eq!(http.get(path).await.ok(), before);

        assert_ne!(http.put(&format!("{path}?{OURS}"), edited).await.ok(), before);
        http.delete(&format!("{path}?{OURS}")).await.assert_status(204);
    }
}

async fn an_orphan_keeps_its_messages_for_whoever_adopts_it(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let http = rig.http();
    let put = async |query: &str| http.put(&format!("/v1/topics/orders?{query}"), json!({})).await;
    let manager = async || http.get("/v1/topics/orders/manager").await.ok();
    let orphan =
        async || http.delete(&format!("/v1/topics/orders/manager?{OURS}")).await.assert_status(204);

    rig.topic("orders").publish(numbered(0..3)).await;
    assert_eq!(manager().await, Value::Null);
    put(OURS).await.refused(409, "managed");
    http.delete(&format!("/v1/topics/orders?{OURS}&adopt=true&force=true"))
        .await
        .refused(409, "managed");
    put(&format!("{OURS}&adopt=true")).await.ok();

    orphan().await;
    rig.topic("orders").put(json!({"owner": "anyone"})).await.ok();
    let listed = http.get("/v1/topics").await.ok();
    assert_eq!(
        listed["topics"][0]["manager"],
        json!({"name": "Topic/shop/orders", "orphaned": true})
    );
    put(OURS).await.ok();
    assert_eq!(manager().await["orphaned"], false);

    orphan().await;
    put(THEIRS).await.refused(409, "managed");
    put(&format!("{THEIRS}&adopt=true")).await.ok();
    assert_eq!(manager().await, json!({"name": "Topic/bank/orders", "orphaned": false}));
    let group = rig.group("billing");
    group.put(json!({"subscriptions": [{"topic": "orders"}]})).await.ok();
    assert_eq!(numbers(&group.take(3).await), [0, 1, 2]);
}
