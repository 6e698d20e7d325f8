//! Opening connections, as the real client was recorded to and in other ways.

use std::collections::HashMap;

use rowmq_tests::on_sqlite;

use super::*;

on_sqlite!(the_recorded_client_gets_frames_like_those_that_it_accepted);

async fn the_recorded_client_gets_frames_like_those_that_it_accepted(dialect: Dialect) {
    let rig = start_on(Database::new(dialect).await).await;
    rig.topic("orders").put(json!({})).await.ok();
    let (mut sockets, mut codes, mut data) = (HashMap::new(), HashMap::new(), Vec::new());
    for line in include_str!("../../../fixtures/kapokmq-1.0.4.jsonl").lines() {
        let line: Value = serde_json::from_str(line).unwrap();
        let path = text(&line["path"]).to_owned();
        if let Some(headers) = line["upgradeHeaders"].as_object() {
            if path.starts_with("/Consumers") {
                // The recording's second message is delayed, so another takes its place.
                rig.topic("orders").publish([json!({"body": "order 8 paid"})]).await;
            }
            let headers: Vec<_> =
                headers.iter().map(|(name, it)| (name.as_str(), text(it))).collect();
            sockets.insert(path.clone(), Socket::open(&rig.broker, &path, &headers).await.unwrap());
            continue;
        }
        let (socket, frame) = (sockets.get_mut(&path).unwrap(), text(&line["frame"]));
        if line["from"] == "client" {
            socket.send(codes.get(frame).map_or(frame, String::as_str)).await;
        } else if let Ok(recorded) = serde_json::from_str::<Value>(frame) {
            let live = socket.json().await;
            let own = ["MessageCode", "MessageData", "CreateTime"].map(|it| (it, live[it].clone()));
            assert_eq!(live, merged(recorded.clone(), Value::from_iter(own)));
            assert_eq!(text(&live["MessageCode"]).len(), 32);
            assert!(
                integer(&live["CreateTime"]).abs_diff(jiff::Timestamp::now().as_second() as u64)
                    < 3600
            );
            codes.insert(
                text(&recorded["MessageCode"]).to_owned(),
                text(&live["MessageCode"]).to_owned(),
            );
            data.push(text(&live["MessageData"]).to_owned());
        } else {
            assert_eq!(socket.text().await, frame);
        }
    }
    assert_eq!(data, [r#"{"n":7,"text":"订单 <b>&"}"#, "order 8 paid"]);
    wait_until_drained(&rig.group("orders")).await;
    let delayed = rig.http().get("/v1/messages?topic=orders&status=delayed").await.ok();
    assert_eq!(texts(&list(delayed, "messages"), "body"), ["later"]);
}

#[tokio::test]
async fn a_wrong_secret_is_asked_for_again_but_not_for_ever() {
    let (rig, ..) = start(Dialect::Sqlite, json!({})).await;
    for (last, verdict) in [(SECRET, "succeeded"), ("third", "error")] {
        let (mut socket, first) = knock(&rig.broker, "Producers", "orders", "p", "first").await;
        assert_eq!(first, "Secret key matching error");
        for (secret, verdict) in [("second", "error"), (last, verdict)] {
            assert_eq!(socket.text().await, "Please enter the secret key");
            socket.send(secret).await;
            assert_eq!(socket.text().await, format!("Secret key matching {verdict}"));
        }
        if verdict == "error" {
            assert_eq!(socket.next().await, Err(Some(1008)));
        }
    }
    assert!(!rig.broker.log().contains("second"), "a secret is in the log");
}

#[tokio::test]
async fn a_token_opens_only_what_it_names_and_only_until_it_is_revoked() {
    let (rig, _, group) = start(Dialect::Sqlite, json!({})).await;
    let token = rig.http().put("/v1/tokens/shop", json!({"publish": ["orders"]})).await.ok();
    let secret = text(&token["token"]);
    for (kind, topic) in [("Producers", "refunds"), ("Consumers", "orders")] {
        assert_eq!(
            knock(&rig.broker, kind, topic, "a", secret).await.1,
            "Secret key matching error"
        );
    }
    let mut socket = producer(&rig.broker, "orders", secret).await;
    socket.send(message(1)).await;
    assert_eq!(socket.text().await, "ok");
    rig.http().delete("/v1/tokens/shop").await.assert_status(204);
    socket.send(message(2)).await;
    assert_eq!(socket.next().await, Err(Some(1008)));
    assert_eq!(group.counts().await.ready, 1);
}

#[tokio::test]
async fn what_can_be_refused_is_refused_before_the_upgrade() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).flag("--compat", "kapokmq").start().await;
    let status = async |path, headers| Socket::open(&broker, path, headers).await.err();
    assert_eq!(status("/Producers/Conn/a%20b/p", &[]).await, Some(400));
    assert_eq!(
        status("/Consumers/Conn/a/c", &[("origin", "https://shop.example")]).await,
        Some(403)
    );
    // An open broker takes any secret, and an id is only a label.
    Consumer::connect(&broker, "orders", "%E6%B6%88%FF%20:1", "anything").await;

    let plain = Rig::start(Dialect::Sqlite).await;
    assert_eq!(Socket::open(&plain.broker, "/Producers/Conn/a/p", &[]).await.err(), Some(404));
}
