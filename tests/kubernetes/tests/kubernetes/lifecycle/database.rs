//! A cluster whose database is emptied.

use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::{eventually_eq, eventually_some};
use serde_json::json;

use crate::{operator::events_of, site::Site};

kubernetes_tests!(an_emptied_database_gives_a_warning_event);

const CLUSTER: &str = "brokercluster/rowmq";

async fn an_emptied_database_gives_a_warning_event() {
    let kube = Namespace::new().await;
    let mut site = Site::serving(&kube).await;
    let remembered = async || kube.get(CLUSTER).await["status"]["databaseId"].clone();
    let warning = async || {
        let events = events_of(&kube, "rowmq").await;
        events.into_iter().find(|event| event.starts_with("Warning/DatabaseReplaced"))
    };
    let former = site.client.cluster().await.unwrap().id.to_string();
    eventually_eq("the database's id", json!(former), remembered).await;

    // The id outlasts a time in which no broker answers. Each edit makes the operator look.
    site.broker.kill();
    kube.edit(CLUSTER, json!({"allowedNamespaces": ["one"]})).await;
    kube.wait_for(CLUSTER, "Reconciling/BrokerUnavailable").await;
    assert_eq!((remembered().await, warning().await), (json!(former), None));

    site.wipe().await;
    kube.edit(CLUSTER, json!({"allowedNamespaces": ["two"]})).await;
    let warning = eventually_some("the operator warns", warning).await;
    let id = site.client.cluster().await.unwrap().id.to_string();
    assert!(warning.contains(&format!("from {former} to {id}")), "{warning}");
    eventually_eq("the database's id", json!(id), remembered).await;
}
