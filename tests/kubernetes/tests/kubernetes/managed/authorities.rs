//! The private authorities of a database and of external brokers.

use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::{Authority, Broker, eventually, rowmq, run};
use serde_json::json;

use super::*;

kubernetes_tests!(
    brokers_verify_their_database_with_a_mounted_authority,
    external_brokers_are_verified_and_their_authority_reaches_applications,
);

async fn brokers_verify_their_database_with_a_mounted_authority() {
    let kube = Namespace::new().await;
    let (authority, other) = (Authority::new().await, Authority::new().await);
    let identity = authority.issue("IP:127.0.0.1").await;
    let database = Database::with_tls(Dialect::Postgres, &identity).await;
    let mut cluster = shared_cluster(json!({}));
    cluster["spec"]["database"]["caSecretRef"] = json!({"name": "roots", "key": "root.pem"});
    kube.apply(&[database_secret(database.url()), cluster]).await;
    kube.wait_for(CLUSTER, "Reconciling/SecretNotFound").await;

    kube.apply(&[secret("roots", json!({"root.pem": other.pem()}))]).await;
    let is_refused = async || kube.pod_logs("rowmq").contains("the authority that signed");
    eventually("a broker refuses the database", is_refused).await;

    kube.apply(&[secret("roots", json!({"root.pem": authority.pem()}))]).await;
    add_queue(&kube).await;
    client(&kube).await.publish("orders", "stored").await.unwrap();
}

async fn external_brokers_are_verified_and_their_authority_reaches_applications() {
    let kube = Namespace::new().await;
    let (authority, database) = (Authority::new().await, Database::new(Dialect::Sqlite).await);
    let identity = authority.issue("IP:127.0.0.1").await;
    let broker = Broker::on(&database).tls(identity.folder(), &authority).token("t").start().await;
    let from = |key| json!({"name": "far", "key": key});
    let external = json!({"url": broker.url(), "tokenSecretRef": from("token")});
    let bundle = identity.key() + &authority.pem();
    let far = secret("far", json!({"token": "t", "ca.crt": bundle}));
    kube.apply(&[far, cluster(json!({"external": external})), access_token()]).await;
    let message = kube.wait_for(CLUSTER, "Reconciling/BrokerUnavailable").await;
    assert!(message.contains("trust the authority"), "{message}");

    kube.edit(CLUSTER, json!({"external": {"caSecretRef": from("token")}})).await;
    kube.wait_for(CLUSTER, "Stalled/SecretInvalid").await;
    kube.edit(CLUSTER, json!({"external": {"caSecretRef": from("ca.crt")}})).await;
    add_queue(&kube).await;

    assert_eq!(secret_value(&kube, "app", "ROWMQ_CA").await, authority.pem());
    let mut application = rowmq();
    for variable in ["ROWMQ_URL", "ROWMQ_TOKEN", "ROWMQ_CA"] {
        application.env(variable, secret_value(&kube, "app", variable).await);
    }
    application.args(["publish", "orders", "secretly"]);
    run(application).await;
    assert_eq!(broker.http().get("/v1/groups/billing/stats").await.ok()["backlog"], 1);
}
