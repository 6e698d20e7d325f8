//! Tokens, origins and bad frames.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use rowmq_tests::{Database, Dialect};
use serde_json::json;
use tokio::net::TcpStream;

use super::*;

#[tokio::test]
async fn a_token_is_held_to_its_scope_for_as_long_as_the_connection_lasts() {
    let database = Database::new(Dialect::Sqlite).await;
    let rig = Rig { broker: Broker::on(&database).token("admin").start().await, database };
    rig.declare(json!({}), json!({})).await;
    let token = rig.http().put("/v1/tokens/shop", json!({"publish": ["orders"]})).await.ok();
    for headers in [&[][..], &[("authorization", "Bearer wrong")]] {
        assert_eq!(Socket::open(&rig.broker, "/v1/stream", headers).await.err(), Some(401));
    }
    let offer = format!("rowmq.v1,bearer.{}", BASE64_URL_SAFE_NO_PAD.encode(text(&token["token"])));
    let offer = [("sec-websocket-protocol", offer.as_str())];
    let mut socket = Socket::open(&rig.broker, "/v1/stream", &offer).await.unwrap();
    assert_eq!(socket.headers["sec-websocket-protocol"], "rowmq.v1");

    let publish = |topic| json!({"topic": topic, "publish": {"body": 1}});
    assert!(ask(&mut socket, publish("orders")).await["result"]["ids"][0].is_string());
    for frame in [
        publish("refunds"),
        json!({"group": "billing", "subscribe": {}}),
        settling("ack", &[], json!({})),
    ] {
        assert_eq!(ask(&mut socket, frame).await["problem"]["code"], "forbidden");
    }
    rig.http().delete("/v1/tokens/shop").await.assert_status(204);
    socket.send(publish("orders")).await;
    assert_eq!(socket.next().await, Err(Some(1008)));
}

#[tokio::test]
async fn an_open_broker_takes_no_socket_from_another_origin_nor_a_plain_request() {
    let rig = Rig::start(Dialect::Sqlite).await;
    let foreign = [("origin", "https://shop.example")];
    assert_eq!(Socket::open(&rig.broker, "/v1/stream", &foreign).await.err(), Some(403));
    rig.http().get("/v1/stream").await.refused(400, "invalid");
}

#[tokio::test]
async fn a_bad_frame_is_refused_alone() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let mut socket = subscribed(&rig.broker, json!({"credit": 0})).await;
    let frames = [
        "not json".to_owned(),
        json!({"topic": "orders", "publish": {"body": 1, "delay": "soon"}}).to_string(),
        json!({"id": 1, "group": "billing", "subscribe": {}}).to_string(),
        json!({"id": 2, "group": "nobody", "subscribe": {}}).to_string(),
        json!({"id": 3, "topic": "orders", "publish": {"body": 1}}).to_string(),
    ];
    socket.send_all(frames).await;
    let mut answers = Vec::new();
    for _ in 0..5 {
        let answer = socket.json().await;
        answers.push(json!([answer["id"], answer["problem"]["code"], answer["problem"]["field"]]));
    }
    let expected = json!([
        [null, "invalid", null],
        [null, "invalid", "publish.delay"],
        [1, "conflict", "group"],
        [2, "not_found", null],
        [3, null, null],
    ]);
    assert_eq!(Value::from(answers), expected);
    assert_eq!(group.counts().await.ready, 1);
}

#[tokio::test]
async fn an_old_connection_can_still_be_upgraded() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).flag("--max-connection-age", "1ms").start().await;
    let mut connection =
        TcpStream::connect(broker.url().trim_start_matches("http://")).await.unwrap();
    tokio::time::sleep(QUIET).await;
    let url = broker.url().replace("http", "ws") + "/v1/stream";
    tokio_tungstenite::client_async(url, &mut connection).await.unwrap();
}
