//! A `BrokerCluster` hands its alert channels and remotes to the brokers that it runs.

use axum::{Json, Router, http::Uri, routing::post};
use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::{PATIENCE, eventually, eventually_eq};
use serde_json::{Value, json};
use tokio::{net::TcpListener, sync::mpsc, time::timeout};

use crate::site::{Site, TOKEN, group, manifest, topic};

kubernetes_tests!(a_mirrored_message_raises_an_alert_and_secrets_stay_in_their_secret);

async fn a_mirrored_message_raises_an_alert_and_secrets_stay_in_their_secret() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (hook, (sender, mut notices)) = (listener.local_addr().unwrap(), mpsc::channel(16));
    let keep = async move |uri: Uri, Json(notice): Json<Value>| {
        sender.send((uri.path().to_owned(), notice)).await.unwrap();
    };
    tokio::spawn(
        async move { axum::serve(listener, Router::new().route("/{key}", post(keep))).await },
    );
    let secret = |path: &str| {
        let data = json!({"hook": format!("http://{hook}{path}"), "token": TOKEN});
        json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "outbound"}, "stringData": data})
    };

    let (kube, far) = (Namespace::new().await, Site::start().await);
    far.broker.http().put("/v1/topics/orders", json!({})).await.ok();
    let from = |key| json!({"secretKeyRef": {"name": "outbound", "key": key}});
    let channel = json!({"name": "ops", "type": "Webhook", "url": from("hook")});
    let remote = json!({
        "name": "far", "url": far.broker.url(), "token": from("token"), "groupPrefix": "near", "topics": ["orders"],
    });
    let spec = json!({"alerts": {"interval": "200ms", "channels": [channel]}, "remotes": [remote]});
    kube.apply(&[manifest("BrokerCluster", "rowmq", spec)]).await;
    kube.wait_for("brokercluster/rowmq", "Reconciling/SecretNotFound").await;

    let alerts = json!({"alerts": {"channels": ["ops"], "backlogAbove": 0}});
    let orders = topic("orders", json!({"mirror": {"remote": "far"}}));
    kube.apply(&[secret("/hunter2"), orders, group("billing", alerts)]).await;
    kube.wait_until_all_ready().await;
    let template = async || kube.get("deployment/rowmq").await["spec"]["template"].to_string();
    let first = template().await;
    assert!(!first.contains("hunter2") && !first.contains(TOKEN), "{first}");

    far.publish_to("orders").await;
    let (path, notice) = timeout(PATIENCE, notices.recv()).await.unwrap().unwrap();
    assert_eq!(
        [&json!(path), &notice["kind"], &notice["group"]],
        ["/hunter2", "Backlog", "billing"]
    );
    eventually_eq("the remote's backlog", 0, async || far.backlog_of("near.orders").await).await;

    kube.apply(&[topic("salaries", json!({"mirror": {"remote": "far"}}))]).await;
    let refusal = kube.wait_for("topic/salaries", "Stalled/BrokerRefused").await;
    assert!(refusal.contains("mirror.topic"), "{refusal}");

    kube.apply(&[secret("/rotated")]).await;
    eventually("the pods are rolled", async || template().await != first).await;
}
