//! The KEDA example, with the test in the place of KEDA's `metrics-api` scaler.

use reqwest::Url;
use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::Http;
use serde_json::json;

use crate::{
    chart_files::{documents, find, read, text},
    site::{Site, group, topic},
};

kubernetes_tests!(the_scalers_request_finds_the_backlog);

async fn the_scalers_request_finds_the_backlog() {
    let example = documents(&read("examples/keda/billing.yaml"));
    let kube = Namespace::new().await;
    let site = Site::serving(&kube).await;
    let access = find(&example, "AccessToken", "").clone();
    kube.apply(&[topic("orders", json!({})), group("billing", json!({})), access]).await;
    kube.wait_until_all_ready().await;

    let trigger = &find(&example, "ScaledObject", "")["spec"]["triggers"][0];
    let (settings, login) = (&trigger["metadata"], text(&trigger["authenticationRef"]["name"]));
    let source = &find(&example, "TriggerAuthentication", login)["spec"]["secretTargetRef"][0];
    assert_eq!((text(&settings["authMode"]), text(&source["parameter"])), ("bearer", "token"));
    let key = format!("-o=go-template={{{{index .data {} | base64decode}}}}", source["key"]);
    let token = kube.run(&["get", "secret", text(&source["name"]), &key]).await;
    let scaler = Http::new(site.broker.url()).with_token(&token);
    let url = Url::parse(text(&settings["url"])).unwrap();

    for backlog in 0..3 {
        assert_eq!(scaler.get(url.path()).await.ok()[text(&settings["valueLocation"])], backlog);
        site.publish_to("orders").await;
    }
}
