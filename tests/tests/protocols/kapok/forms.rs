//! `/Producer/Send` and `/Registry/GetNodes`.

use reqwest::Method;
use rowmq_tests::{Answer, Http};

use super::*;

const WRONG_SECRET: &str = r#"{"code":-1,"msg":"Secret key matching error"}"#;

async fn post(rig: &Rig, path: &str, secret: &str, content_type: &str, body: &str) -> Answer {
    let http = Http::new(rig.broker.url()).with_header("secretkey", secret);
    http.with_header("content-type", content_type).send(Method::POST, path, body).await
}

async fn send(rig: &Rig, secret: &str, form: &str) -> Answer {
    post(rig, "/Producer/Send", secret, "application/x-www-form-urlencoded", form).await
}

#[tokio::test]
async fn a_form_of_either_kind_is_published_under_the_code_of_its_answer() {
    let (rig, ..) = start(Dialect::Sqlite, json!({})).await;
    let part = |name, value| {
        format!("--x\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let parts = [part("topic", "orders"), part("messageData", "订单 &"), part("delayTime", "0")];
    let (content_type, multipart) =
        ("multipart/form-data; boundary=x", parts.concat() + "--x--\r\n");
    let mut consumer = consumer(&rig.broker, "a").await;
    for answer in [
        send(&rig, SECRET, "topic=orders&messageData=%E8%AE%A2%E5%8D%95+%26&delayTime=-1").await,
        post(&rig, "/Producer/Send", SECRET, content_type, &multipart).await,
    ] {
        let pushed = consumer.0.json().await;
        assert_eq!(answer.ok(), json!({"code": 0, "msg": pushed["MessageCode"]}));
        assert_eq!(pushed["MessageData"], "订单 &");
    }
    let cut_short = post(&rig, "/Producer/Send", SECRET, content_type, &parts.concat()).await;
    assert_eq!(cut_short.ok()["code"], -1);
}

#[tokio::test]
async fn a_bad_form_is_refused_in_the_protocols_own_way() {
    let (rig, _, group) = start(Dialect::Sqlite, json!({})).await;
    let token = rig.http().put("/v1/tokens/shop", json!({"publish": ["refunds"]})).await.ok();
    let good = "topic=orders&messageData=a&delayTime=0";
    assert_eq!(send(&rig, "wrong", good).await.text, WRONG_SECRET);
    for (secret, form, reason) in [
        (text(&token["token"]), good, "token shop may not publish"),
        (SECRET, "topic=orders&delayTime=0", "Required data cannot be empty"),
        (SECRET, "topic=orders&messageData=a", "delayTime"),
        (SECRET, "topic=a/b&messageData=a&delayTime=0", "is not a name"),
        (SECRET, "topic=orders&messageData=%FF&delayTime=0", "is not UTF-8"),
    ] {
        let answer = send(&rig, secret, form).await.ok();
        assert!(answer["code"] == -1 && text(&answer["msg"]).contains(reason), "{answer}");
    }
    group.assert_drained().await;
}

#[tokio::test]
async fn the_registry_lists_the_address_that_was_called() {
    let (rig, ..) = start(Dialect::Sqlite, json!({})).await;
    let nodes = async |secret| post(&rig, "/Registry/GetNodes", secret, "text/plain", "").await;
    let port = rig.broker.url().rsplit(':').next().unwrap();
    let node = json!({"Name": format!("mq:127.0.0.1:{port}"), "Addr": "127.0.0.1", "Port": port});
    assert_eq!(nodes(SECRET).await.ok(), json!([node]));
    assert_eq!(nodes("wrong").await.text, WRONG_SECRET);
}
