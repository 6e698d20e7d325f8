//! Bad requests are answered with status 200, in the shape of their dialect.

use reqwest::Method;
use rowmq_tests::Dialect;
use serde_json::json;

use super::*;
use crate::rig::*;

#[tokio::test]
async fn a_call_that_reaches_no_method_says_why() {
    let rig = start(Dialect::Sqlite).await;
    let rpc =
        |service, method, params| json!({"service": service, "method": method, "params": params});
    for (body, blamed) in [
        (String::new(), "service"),
        ("{".to_owned(), "ends too early"),
        ("[]".to_owned(), "object"),
        (rpc("other", "produce", json!([{}])).to_string(), "service"),
        (rpc("brokerService", "pull", json!([{}])).to_string(), "method"),
        (rpc("brokerService", "produce", json!([{}, {}])).to_string(), "params"),
    ] {
        let answer = rig.http().send(Method::POST, "/openapi", body).await.ok();
        assert!(text(&answer["error"]).contains(blamed), "{answer}");
    }
    let http = rig.http().with_header("xxl-mq-access-token", ADMIN);
    for (verb, method, body, blamed) in [
        (Method::GET, "produce", "", "POST"),
        (Method::POST, "pull", "{}", "method"),
        (Method::POST, "produce", "", "messageList"),
        (Method::POST, "consume", r#"{"messageList": 7}"#, "messageList"),
        (Method::POST, "registry", r#"{"appname": "a", "instanceUuid": " "}"#, "instanceUuid"),
        (Method::POST, "pullAndLock", r#"{"batchsize": "many"}"#, "batchsize"),
    ] {
        let answer = http.send(verb, &format!("/openapi/{method}"), body).await.ok();
        assert!(answer["code"] == 500 && text(&answer["msg"]).contains(blamed), "{answer}");
    }
}

#[tokio::test]
async fn a_pull_that_lacks_a_field_is_401() {
    let (_rig, _, client) = with_instance(Dialect::Sqlite, Version::V1_4, json!({})).await;
    let whole = json!({"appname": "billing", "instanceUuid": "a", "topicList": ["orders"]});
    for (method, field, value) in [
        ("pullPreCheck", "appname", json!(null)),
        ("pullAndLock", "instanceUuid", json!("")),
        ("pullAndLock", "topicList", json!([])),
    ] {
        let result = client.call(method, merged(whole.clone(), json!({field: value}))).await;
        assert!(result["code"] == 401 && text(&result["msg"]).contains(field), "{result}");
    }
    client.publish("orders", &["a"]).await;
    let odd = json!({"batchsize": i64::MAX, "topicList": ["订单", "orders", "orders"], "new": 1});
    assert_eq!(data(&list(client.call("pullAndLock", merged(whole, odd)).await, "data")), ["a"]);
}

#[tokio::test]
async fn a_bad_entry_does_not_fail_its_batch() {
    for version in DIALECTS {
        let (rig, group, client) = with_instance(Dialect::Sqlite, version, json!({})).await;
        rig.topic("orders").put(json!({"maxMessageBytes": 100})).await.ok();
        let bad = [
            (entry("no such name", "x"), "topic"),
            (entry("orders", &"x".repeat(101)), "maxMessageBytes"),
            (merged(entry("orders", "x"), json!({"effectTime": i64::MAX})), "effectTime"),
            (merged(entry("orders", "x"), json!({"bizId": "seven"})), "bizId"),
            (json!(null), "object"),
        ];
        for (bad, blamed) in bad {
            let alone = client.call("produce", json!({"messageList": [bad]})).await;
            assert!(alone["code"] != 200 && text(&alone["msg"]).contains(blamed), "{alone}");
            let batch = json!({"messageList": [entry("orders", "a"), bad, entry("orders", "b")]});
            let mixed = client.call("produce", batch).await;
            assert!(
                mixed["code"] == 200 && text(&mixed["msg"]).contains("messageList[1]"),
                "{mixed}"
            );
            assert_eq!(client.consume(2).await, ["a", "b"]);
        }
        assert!(rig.broker.log().contains("1 of 3 entries were refused"));

        client.publish("orders", &["c"]).await;
        let id = &client.take(1).await[0]["id"];
        let outcome =
            |id, status| json!({"id": id, "status": status, "consumeInstanceUuid": client.uuid});
        let outcomes =
            [outcome(id, 9), outcome(&json!(-1), 2), json!({"id": 1, "status": 0}), outcome(id, 2)];
        let mixed = client.call("consume", json!({"messageList": outcomes})).await;
        assert!(mixed["code"] == 200 && text(&mixed["msg"]).contains("status"), "{mixed}");
        assert_eq!(group.counts().await, Counts::NONE);
    }
}
