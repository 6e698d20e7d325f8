//! Frames that are sent without waiting for their answers.

use nix::sys::signal::Signal;
use rowmq_tests::{Database, Dialect, on_each_server, on_postgres, on_sqlite};

use super::*;

on_postgres!(publishes_keep_their_order_when_another_broker_has_deleted_the_topic);
on_sqlite!(
    frames_take_effect_in_their_order_with_any_token,
    pipelined_frames_share_commits,
    publishes_that_create_their_topic_keep_their_order
);
on_each_server!(publishes_keep_their_order_when_their_commit_is_split_and_retried);

/// Sends frames in one write, and gives their answers.
async fn together(socket: &mut Socket, frames: impl IntoIterator<Item = Value>) -> Vec<Value> {
    let with_id = |(frame, id): (Value, u64)| merged(frame, json!({"id": id}));
    let frames: Vec<_> = frames.into_iter().zip(0..).map(with_id).collect();
    socket.send_all(&frames).await;
    let mut answers = Vec::new();
    while answers.len() < frames.len() {
        answers.push(socket.json().await);
    }
    assert_eq!(integers(&answers, "id"), integers(&frames, "id"));
    answers
}

fn publishing(topic: &str, body: u64) -> Value {
    json!({"topic": topic, "publish": {"key": "k", "body": body}})
}

/// An ack that publishes to `out`.
fn forwarding(messages: &[Value], body: u64) -> Value {
    settling("ack", messages, json!({"publish": [{"topic": "out", "key": "k", "body": body}]}))
}

async fn reader_of_out(rig: &Rig) -> Group {
    rig.add_group("reader", json!({"subscriptions": [{"topic": "out"}], "mode": "Ordered"})).await
}

async fn frames_take_effect_in_their_order_with_any_token(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let rig = Rig { broker: Broker::on(&database).token("secret1").start().await, database };
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    let reader = reader_of_out(&rig).await;
    let scopes = json!({"publish": ["out"], "consume": ["billing"]});
    let scoped = rig.http().put("/v1/tokens/app", scopes).await.ok();
    for token in ["secret1", text(&scoped["token"])] {
        let header = [("authorization", &*format!("Bearer {token}"))];
        let mut socket = Socket::open(&rig.broker, "/v1/stream", &header).await.unwrap();
        topic.publish(numbered(0..5)).await;
        let held = group.take(5).await;
        let answers = together(
            &mut socket,
            [
                settling("extend", &held[..1], json!({})),
                settling("ack", &held[..1], json!({})),
                forwarding(&held[1..2], 0),
                publishing("out", 1),
                forwarding(&held[2..3], 2),
                settling("release", &held[2..3], json!({})),
                forwarding(&held[3..4], 3),
                settling("nack", &held[4..], json!({"dead": true})),
                forwarding(&held[4..], 9),
                publishing("out", 4),
            ],
        )
        .await;
        assert_eq!(answers[0]["result"]["stale"], json!([]), "the extension came first");
        assert_eq!(answers[5]["result"]["stale"], json!([held[2]["receipt"]]));
        assert_eq!(answers[8]["problem"]["code"], "stale_receipt", "{}", answers[8]);
        assert_eq!(integers(&reader.consume(5).await, "body"), [0, 1, 2, 3, 4]);
    }
}

async fn pipelined_frames_share_commits(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let reader = reader_of_out(&rig).await;
    topic.publish(numbered(0..200)).await;
    let (held, mut socket) = (group.take(200).await, open(&rig.broker).await);
    let pair = |(message, body)| [publishing("out", body), settling("ack", message, json!({}))];
    let mixed = held[..100].chunks(1).zip(0..).flat_map(pair);
    let forwards =
        held[100..].chunks(1).zip(100..).map(|(message, body)| forwarding(message, body));

    let [before] = rig.broker.metrics(["rounds_total"]).await;
    together(&mut socket, mixed.chain(forwards)).await;
    let [after] = rig.broker.metrics(["rounds_total"]).await;
    assert!(after - before <= 100.0, "300 frames took {} commits", after - before);
    assert_eq!(integers(&reader.consume(200).await, "body"), Vec::from_iter(0..200));
}

async fn publishes_that_create_their_topic_keep_their_order(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let held = group.take(2).await;
    let frames = [forwarding(&held[..1], 0), forwarding(&held[1..], 1)];
    let frames = frames.into_iter().chain((2..50).map(|body| publishing("out", body)));
    together(&mut open(&rig.broker).await, frames).await;
    assert_eq!(
        integers(&reader_of_out(&rig).await.consume(50).await, "body"),
        Vec::from_iter(0..50)
    );
}

async fn publishes_keep_their_order_when_another_broker_has_deleted_the_topic(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (other, mut socket) = (rig.add_broker().await, open(&rig.broker).await);
    rig.topic("out").put(json!({})).await.ok();
    rig.topic("out").via(&other).force_delete().await;
    together(&mut socket, (0..50).map(|body| publishing("out", body))).await;
    assert_eq!(
        integers(&reader_of_out(&rig).await.consume(50).await, "body"),
        Vec::from_iter(0..50)
    );
}

async fn publishes_keep_their_order_when_their_commit_is_split_and_retried(dialect: Dialect) {
    let (rig, _, _) = Rig::with_group(dialect, json!({})).await;
    let reader = reader_of_out(&rig).await;
    // The database refuses one publish, so each target and then each publish tries alone.
    let mut sql = rig.database.connect().await;
    sql.execute("ALTER TABLE rowmq_delayed ADD CONSTRAINT refusal CHECK (size < 0)").await;
    let refused = json!({"topic": "out", "publish": {"body": 0, "delay": "1h"}});
    let pair = |body| [publishing("out", body), publishing("orders", body)];
    let frames = (0..10).flat_map(pair).chain([refused]).chain((10..20).flat_map(pair));
    let answers = together(&mut open(&rig.broker).await, frames).await;
    let failed = answers.iter().filter(|answer| answer.get("problem").is_some());
    assert_eq!(Vec::from_iter(failed.map(|answer| integer(&answer["id"]))), [20]);
    assert_eq!(integers(&reader.consume(20).await, "body"), Vec::from_iter(0..20));
}

#[tokio::test]
async fn credit_brings_what_the_frames_before_it_have_given_back() {
    let (rig, topic, _) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    topic.publish(numbered(0..2)).await;
    let mut socket = subscribed(&rig.broker, json!({"credit": 1})).await;
    let held = pushed(&mut socket, 1).await;
    let credit = json!({"group": "billing", "credit": 1});
    // The release waits for the ack's commit, and the ack for the publish's.
    let stale = settling("ack", &held, json!({"publish": [{"topic": "out", "body": 0}]}));
    let frames = [publishing("out", 0), settling("release", &held, json!({})), stale, credit];
    socket.send_all(frames).await;
    let mut frames = [socket.json().await, socket.json().await].into_iter();
    let delivery = frames.find(|frame| frame.get("messages").is_some()).expect("a delivery");
    assert_eq!(numbers(&list(delivery, "messages")), [0]);
}

#[tokio::test]
async fn a_connection_that_has_ended_behind_its_last_frames_takes_no_message() {
    let (mut rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let mut socket = subscribed(&rig.broker, json!({"credit": 100})).await;
    socket.assert_nothing_comes().await;
    rig.broker.signal(Signal::SIGSTOP);
    // The second creates its topic, so the connection is still busy after the first has committed.
    socket.send_all([publishing("orders", 0), publishing("out", 0)]).await;
    drop(socket);
    rig.broker.signal(Signal::SIGCONT);
    tokio::time::sleep(2 * QUIET).await;
    assert_eq!(integers(&group.take(1).await, "attempt"), [1]);
}
