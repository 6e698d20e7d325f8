//! A new value in a Secret reaches the brokers, and nothing else about a Secret does.

use std::{fs, process::Command};

use rowmq_tests::{
    eventually,
    kubernetes::{Kubectl, Namespace},
    run, temp_dir, tool,
};
use serde_json::{Value, json};

use super::*;

kubernetes_tests!(
    a_new_database_url_rolls_the_pods_and_new_metadata_does_not,
    a_new_certificate_is_served_after_a_roll,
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

/// A new authority, and a certificate from it for the cluster's Service.
async fn certificate(kube: &Kubectl) -> Value {
    let folder = temp_dir();
    let host = format!("-addext subjectAltName=DNS:rowmq.{}.svc", kube.namespace());
    let leaf = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE";
    for (name, more) in [("ca", String::new()), ("tls", format!("{leaf} {host}"))] {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}.key -out {name}.crt {more}"
        );
        let mut openssl = Command::new(tool("openssl"));
        openssl.current_dir(folder.path()).args(arguments.split_whitespace());
        run(openssl).await;
    }
    let read = |name| (name, fs::read_to_string(folder.path().join(name)).unwrap());
    ["ca.crt", "tls.crt", "tls.key"].into_iter().map(read).collect()
}

async fn a_new_certificate_is_served_after_a_roll() {
    let kube = Namespace::new().await;
    let _database = new_database(&kube).await;
    let (first, second) = (certificate(&kube).await, certificate(&kube).await);
    let cluster = shared_cluster(json!({"tlsSecretName": "tls"}));
    kube.apply(&[secret("tls", first.clone()), cluster]).await;
    add_queue(&kube).await;
    assert!(kube.get(CLUSTER).await["status"]["url"].as_str().unwrap().starts_with("https://"));
    let is_served = async |certificate: &Value| {
        let authority = certificate["ca.crt"].as_str().unwrap();
        let client = client_builder(&kube).await.root_certificate(authority).max_retries(0);
        client.build().unwrap().publish("orders", "secretly").await.is_ok()
    };
    assert_eq!([is_served(&first).await, is_served(&second).await], [true, false]);

    let topic = version_of(&kube, "topic/orders").await;
    kube.apply(&[secret("tls", second.clone())]).await;
    wait_until_applied(&kube, "tls").await;
    kube.wait_for_pods("rowmq", 1).await;
    kube.wait_for(CLUSTER, CONNECTED).await;
    assert_eq!([is_served(&first).await, is_served(&second).await], [false, true]);
    assert_eq!(version_of(&kube, "topic/orders").await, topic);
}
