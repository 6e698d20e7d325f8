//! A new value in a Secret reaches the brokers, and nothing else about a Secret does.

use rowmq_kubernetes_tests::{Kubectl, Namespace};
use rowmq_tests::{Authority, eventually, eventually_eq};
use serde_json::{Value, json};

use super::*;

kubernetes_tests!(
    a_new_database_url_rolls_the_pods_and_new_metadata_does_not,
    a_new_authority_rolls_the_pods_and_a_renewed_certificate_does_not,
    topics_are_applied_while_the_pods_change_their_authority,
);

/// Waits until the status names the Secret's present version.
async fn wait_until_applied(kube: &Kubectl, name: &str) {
    let version = version_of(kube, &format!("secret/{name}")).await;
    let entry = json!({"name": name, "resourceVersion": version});
    eventually("the Secret is applied", async || {
        kube.get(CLUSTER).await["status"]["secrets"].as_array().unwrap().contains(&entry)
    })
    .await;
}

async fn a_new_database_url_rolls_the_pods_and_new_metadata_does_not() {
    let kube = Namespace::new().await;
    let database = new_database(&kube).await;
    kube.apply(&[shared_cluster(json!({"replicas": 2}))]).await;
    add_queue(&kube).await;
    let (first, topic) = (template(&kube).await, version_of(&kube, "topic/orders").await);
    assert!(!first.to_string().contains(database.password()));

    kube.run(&["label", "secret/rowmq-database", "audited=yes"]).await;
    wait_until_applied(&kube, "rowmq-database").await;
    assert_eq!(template(&kube).await, first);

    let client = client(&kube).await;
    let started = client.brokers().await.unwrap();
    let separator = if database.url().contains('?') { '&' } else { '?' };
    let rotated = format!("{}{separator}statement-cache-capacity=99", database.url());
    kube.apply(&[database_secret(&rotated)]).await;
    wait_until_applied(&kube, "rowmq-database").await;
    eventually("every broker is a new one", async || {
        let brokers = client.brokers().await.unwrap();
        brokers.len() == 2 && brokers.iter().all(|new| started.iter().all(|old| old.id != new.id))
    })
    .await;

    // No pod could start without the Secret, so those that run are kept.
    let second = template(&kube).await;
    kube.delete("secret/rowmq-database").await;
    kube.wait_for(CLUSTER, "Reconciling/SecretNotFound").await;
    assert_eq!(template(&kube).await, second);
    assert_eq!(version_of(&kube, "topic/orders").await, topic);
}

async fn a_new_authority_rolls_the_pods_and_a_renewed_certificate_does_not() {
    let kube = Namespace::new().await;
    let _database = new_database(&kube).await;
    let (first, second) = (Authority::new().await, Authority::new().await);
    let cluster = shared_cluster(json!({"tlsSecretName": "tls"}));
    kube.apply(&[tls_secret(&kube, &first).await, cluster, access_token()]).await;
    add_queue(&kube).await;
    let is_served = async |authority: &Authority| {
        let client = client_builder(&kube).await.root_certificate(authority.pem()).max_retries(0);
        client.build().unwrap().publish("orders", "secretly").await.is_ok()
    };
    assert_eq!([is_served(&first).await, is_served(&second).await], [true, false]);
    assert!(secret_value(&kube, "app", "ROWMQ_URL").await.starts_with("https://"));
    assert_eq!(secret_value(&kube, "app", "ROWMQ_CA").await, first.pem());

    let (topic, pods) = (version_of(&kube, "topic/orders").await, template(&kube).await);
    kube.apply(&[tls_secret(&kube, &first).await]).await;
    wait_until_applied(&kube, "tls").await;
    assert_eq!(template(&kube).await, pods);

    kube.apply(&[tls_secret(&kube, &second).await]).await;
    wait_until_applied(&kube, "tls").await;
    kube.wait_for_pods("rowmq", 1).await;
    kube.wait_for(CLUSTER, CONNECTED).await;
    assert_eq!([is_served(&first).await, is_served(&second).await], [false, true]);
    assert_eq!(version_of(&kube, "topic/orders").await, topic);
    let handed_out = async || secret_value(&kube, "app", "ROWMQ_CA").await;
    eventually_eq("the token's authority", second.pem(), handed_out).await;
}

async fn topics_are_applied_while_the_pods_change_their_authority() {
    let kube = Namespace::new().await;
    let _database = new_database(&kube).await;
    let (first, second) = (Authority::new().await, Authority::new().await);
    let cluster = shared_cluster(json!({"tlsSecretName": "tls"}));
    kube.apply(&[tls_secret(&kube, &first).await, cluster]).await;
    add_queue(&kube).await;

    // The pause keeps the rollout from ending, so each authority in turn is the only one served.
    kube.run(&["rollout", "pause", DEPLOYMENT]).await;
    kube.apply(&[tls_secret(&kube, &second).await]).await;
    kube.wait_for(CLUSTER, "Reconciling/RollingOut").await;
    kube.apply(&[topic("under-the-first", json!({}))]).await;
    kube.wait_for("topic/under-the-first", "Ready/Applied").await;

    kube.run(&["delete", "pods", "--all"]).await;
    kube.apply(&[topic("under-the-second", json!({}))]).await;
    kube.wait_for("topic/under-the-second", "Ready/Applied").await;
    kube.wait_for(CLUSTER, "Reconciling/RollingOut").await;
}

/// A new certificate for the cluster's Service, as cert-manager writes it.
async fn tls_secret(kube: &Kubectl, authority: &Authority) -> Value {
    let own = authority.issue(&format!("DNS:rowmq.{}.svc", kube.namespace())).await;
    let data =
        json!({"ca.crt": authority.pem(), "tls.crt": own.certificate(), "tls.key": own.key()});
    let mut secret = secret("tls", data);
    secret["type"] = json!("kubernetes.io/tls");
    secret
}
