//! Modes, filters and overrides, from a `ConsumerGroup` to the broker.

use rowmq_kubernetes_tests::Namespace;
use serde_json::{Value, json};

use crate::site::{APPLIED, Site, group, topic};

kubernetes_tests!(a_bad_filter_stalls_its_group_and_a_good_one_reaches_the_broker);

fn subscriptions(filter: &str) -> Value {
    json!([
        {"topic": "orders", "tags": ["paid"], "filter": filter, "timeout": "1m"},
        {"topic": "mail", "mode": "Parallel", "broadcast": false, "retry": {"maxAttempts": 2}},
    ])
}

async fn a_bad_filter_stalls_its_group_and_a_good_one_reaches_the_broker() {
    const GROUP: &str = "consumergroup/billing";
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    let spec =
        json!({"mode": "Serial", "broadcast": true, "subscriptions": subscriptions("a = 1 b = 2")});
    kube.apply(&[topic("orders", json!({})), topic("mail", json!({})), group("billing", spec)])
        .await;
    let message = kube.wait_for(GROUP, "Stalled/BrokerRefused").await;
    assert!(message.contains("subscriptions[0].filter"), "{message}");
    assert!(message.contains("line 1, column 7"), "{message}");
    assert_eq!(site.stored("groups/billing").await, Value::Null);

    kube.edit(GROUP, json!({"subscriptions": subscriptions("a = 1")})).await;
    kube.wait_for(GROUP, APPLIED).await;
    let stored = site.stored("groups/billing").await;
    assert_eq!((&stored["mode"], &stored["broadcast"]), (&json!("Serial"), &json!(true)));
    assert_eq!(stored["subscriptions"][0], subscriptions("a = 1")[0]);
    let mail = &stored["subscriptions"][1];
    assert_eq!(
        json!([mail["mode"], mail["broadcast"], mail["retry"]["maxAttempts"]]),
        json!(["Parallel", false, 2])
    );
}
