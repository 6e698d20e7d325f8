//! Other protocols and web origins, switched on in the spec.

use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::Http;
use serde_json::json;

use super::*;

kubernetes_tests!(the_listed_protocols_and_origins_are_served);

async fn the_listed_protocols_and_origins_are_served() {
    let kube = Namespace::new().await;
    let origins = ["https://shop.example", "http://[::1]:3000"];
    kube.apply(&[cluster(json!({"compat": ["xxl-mq", "kapokmq"], "allowOrigins": origins}))]).await;
    kube.wait_for(CLUSTER, CONNECTED).await;
    let http = Http::new(kube.service_url("rowmq").await).with_token(&admin_token(&kube).await);

    for origin in origins {
        let answer = http.with_header("origin", origin).get("/v1/topics").await;
        assert_eq!(answer.header("access-control-allow-origin"), Some(origin), "{answer}");
    }
    let env = template(&kube).await["spec"]["containers"][0]["env"].take();
    let compat = json!({"name": "ROWMQ_COMPAT", "value": "xxl-mq,kapokmq"});
    assert!(env.as_array().unwrap().contains(&compat), "{env}");
}
