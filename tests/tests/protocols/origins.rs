//! Calls from web pages.

use reqwest::Method;
use rowmq_tests::{Broker, Database, Dialect, Http, output, rowmq};
use serde_json::json;

const SHOP: &str = "https://shop.example";
const PUBLISH: &str = "/v1/topics/orders/messages";
const ALLOWED: &str = "access-control-allow-origin";

#[tokio::test]
async fn only_a_listed_origin_may_call_an_open_broker() {
    let database = Database::new(Dialect::Sqlite).await;
    let listed = "http://localhost:3000, HTTPS://shop.example:443/";
    let broker = Broker::on(&database).env("ROWMQ_ALLOW_ORIGINS", listed).start().await;
    let publish = async |origin| {
        broker.http().with_header("origin", origin).post(PUBLISH, json!({"body": 1})).await
    };
    let answer = publish(SHOP).await;
    assert_eq!((answer.status, answer.header(ALLOWED)), (200, Some(SHOP)));
    for origin in ["http://shop.example", "https://shop.example.org", "null"] {
        let answer = publish(origin).await;
        assert_eq!((answer.status, answer.header(ALLOWED)), (403, None));
    }
}

#[tokio::test]
async fn a_page_needs_no_token_to_ask_but_one_to_call() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).token("secret").flag("--allow-origins", SHOP).start().await;
    let page = Http::new(broker.url()).with_header("origin", SHOP);
    let asking = page
        .with_header("access-control-request-method", "POST")
        .with_header("access-control-request-headers", "authorization");
    let preflight = asking.send(Method::OPTIONS, PUBLISH, "").await;
    assert_eq!((preflight.status, preflight.header(ALLOWED)), (200, Some(SHOP)));
    assert_eq!(preflight.header("access-control-allow-headers"), Some("authorization"));
    assert_eq!(preflight.header("access-control-allow-credentials"), None);

    let refused = page.post(PUBLISH, json!({"body": 1})).await;
    assert_eq!((refused.status, refused.header(ALLOWED)), (401, Some(SHOP)));
    page.with_token("secret").post(PUBLISH, json!({"body": 1})).await.ok();
}

#[tokio::test]
async fn a_wildcard_is_refused_at_start() {
    let mut serve = rowmq();
    serve.args(["serve", "--allow-origins", "*"]);
    let ended = output(serve).await;
    assert!(!ended.status.success());
    assert!(String::from_utf8_lossy(&ended.stderr).contains("is not one origin"));
}
