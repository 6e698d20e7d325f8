//! Preparing, committing and rolling back.

use std::time::{Duration, Instant};

use futures::future::join_all;
use rowmq_tests::{Dialect, eventually_eq, on_each_database, on_each_server};
use serde_json::json;

use super::*;

on_each_database!(
    a_commit_publishes_to_all_topics_even_after_a_kill,
    a_rollback_is_final,
    a_refused_prepare_leaves_nothing,
    a_repeated_prepare_makes_one_transaction,
    a_half_message_takes_its_dedup_id_at_the_commit,
    a_delay_counts_from_the_commit,
    a_decision_is_forgotten_after_an_hour,
    the_list_is_paged_and_filtered,
);
on_each_server!(of_opposite_decisions_on_two_brokers_one_stands);

async fn a_commit_publishes_to_all_topics_even_after_a_kill(dialect: Dialect) {
    let (mut rig, _, group) = Rig::with_group(dialect, both_topics()).await;
    let producer = Producer::at(&rig.broker);
    let first = json!({"topic": "orders", "body": 0, "key": "k", "headers": {"a": "b"}});
    let prepared = producer.prepare(json!([first, {"topic": "refunds", "body": 1}])).await;
    group.assert_drained().await;
    let shown = producer.get(&prepared).await.ok();
    assert_eq!(shown["topics"], json!(["orders", "refunds"]));
    assert_eq!(shown["messages"][0], merged(first, json!({"id": prepared["ids"][0]})));

    rig.broker.restart().await;
    assert_eq!(producer.commit(&prepared).await.ok(), prepared);
    let mut came = group.consume(2).await;
    came.sort_by_key(|message| integer(&message["body"]));
    assert_eq!(texts(&came, "id"), ids(&prepared));
    assert_eq!(texts(&came, "topic"), ["orders", "refunds"]);
    producer.rollback(&prepared).await.refused(409, "already_decided");
    assert_eq!(producer.status(&prepared).await, "committed");
    group.assert_drained().await;
}

async fn a_rollback_is_final(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let producer = Producer::at(&rig.broker);
    let prepared = producer.prepare(order(0)).await;
    for _ in 0..2 {
        assert_eq!(producer.rollback(&prepared).await.ok(), prepared);
        producer.commit(&prepared).await.refused(409, "already_decided");
    }
    assert_eq!(producer.status(&prepared).await, "rolledBack");
    group.assert_drained().await;
    topic.delete().await.assert_status(204);

    producer.commit(&json!({"id": "7"})).await.refused(404, "not_found");
    producer.commit(&json!({"id": "seven"})).await.assert_invalid("id");
}

async fn a_refused_prepare_leaves_nothing(dialect: Dialect) {
    let (rig, topic, _) = Rig::with_group(dialect, json!({})).await;
    let producer = Producer::at(&rig.broker);
    topic.put(json!({"maxMessageBytes": 1, "maxBacklogBytes": 1})).await.ok();
    let large = json!([{"topic": "new", "body": 0}, {"topic": "orders", "body": 10}]);
    let problem = producer.post(large, json!({})).await.refused(413, "too_large");
    assert_eq!(problem["field"], "messages[1].body");
    rig.topic("new").get().await.assert_status(404);

    for (messages, settings, field) in [
        (json!([]), json!({}), "messages"),
        (json!([{"body": 0}]), json!({}), "messages[0]"),
        (json!([{"topic": "a b", "body": 0}]), json!({}), "messages[0].topic"),
        (json!([{"topic": "a", "body": 0, "ttl": "0s"}]), json!({}), "messages[0].ttl"),
        (order(0), json!({"maxChecks": 0}), "maxChecks"),
        (order(0), json!({"checkInterval": "0s"}), "checkInterval"),
        (order(0), json!({"checkAfter": "9223372036854775807ms"}), "checkAfter"),
    ] {
        producer.post(messages, settings).await.assert_invalid(field);
    }
    topic.post(json!({"topic": "other", "body": 0})).await.assert_invalid("topic");
    assert!(producer.listed("").await.is_empty());

    // A full backlog refuses a prepare, and never a commit.
    let prepared = producer.prepare(order(0)).await;
    topic.publish(numbered(1..2)).await;
    producer.post(order(2), json!({})).await.refused(429, "backlog_full");
    producer.commit(&prepared).await.ok();
}

async fn a_repeated_prepare_makes_one_transaction(dialect: Dialect) {
    let (rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let attempt = |span: u8| {
        let trace = format!("00-{:032x}-{span:016x}-01", 7);
        Producer(
            rig.http().with_header("idempotency-key", "once").with_header("traceparent", &trace),
        )
    };
    let prepared = attempt(1).prepare(order(0)).await;
    assert_eq!(attempt(2).prepare(order(0)).await, prepared);
    let elsewhere = json!([{"topic": "refunds", "body": 0}]);
    attempt(3).post(elsewhere, json!({})).await.refused(422, "idempotency_mismatch");
    assert_eq!(attempt(4).listed("").await, [prepared["id"].clone()]);

    attempt(5).commit(&prepared).await.ok();
    let came = group.consume(1).await;
    assert_eq!(came[0]["headers"]["traceparent"], format!("00-{:032x}-{:016x}-01", 7, 1));
}

async fn a_half_message_takes_its_dedup_id_at_the_commit(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let producer = Producer::at(&rig.broker);
    let half = |id: &str, body: u64| json!({"topic": "orders", "dedupId": id, "body": body});
    let plain = |id: &str, body: u64| [json!({"dedupId": id, "body": body})];

    producer.rollback(&producer.prepare(json!([half("before", 90)])).await).await.ok();
    let before = topic.publish(plain("before", 0)).await;
    let halves = [half("before", 91), half("during", 92), half("own", 2), half("own", 93)];
    let prepared = producer.prepare(json!(halves)).await;
    let own = ids(&prepared)[2].clone();
    assert_eq!([&prepared["ids"][0], &prepared["ids"][3]], [&before[0], &own]);
    let during = topic.publish(plain("during", 1)).await;

    let expected = [before, during, vec![own.clone(); 2]].concat();
    for _ in 0..2 {
        assert_eq!(ids(&producer.commit(&prepared).await.ok()), expected);
    }
    assert_eq!(topic.publish(plain("own", 94)).await, [own]);
    assert_eq!(numbers(&group.consume(3).await), [0, 1, 2]);
    group.assert_drained().await;
}

async fn a_delay_counts_from_the_commit(dialect: Dialect) {
    let (rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let producer = Producer::at(&rig.broker);
    let prepared =
        producer.prepare(json!([{"topic": "orders", "body": 0, "delay": "400ms"}])).await;
    group.assert_nothing_comes().await;
    let started = Instant::now();
    producer.commit(&prepared).await.ok();
    assert_eq!(texts(&group.consume(1).await, "id"), ids(&prepared));
    assert!(started.elapsed() >= Duration::from_millis(400));
}

async fn a_decision_is_forgotten_after_an_hour(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (producer, mut session) = (Producer::at(&rig.broker), rig.database.connect().await);
    let all = join_all((0..3).map(|body| producer.prepare(order(body)))).await;
    for (transaction, minutes) in all.iter().zip([50, 61]) {
        producer.commit(transaction).await.ok();
        let (id, age) = (text(&transaction["id"]), minutes * 60_000);
        let sql = format!(
            "UPDATE rowmq_transactions SET decided_at = decided_at - {age} WHERE id = {id}"
        );
        session.execute(&sql).await;
    }
    eventually_eq("the old one's status", 404, async || producer.get(&all[1]).await.status).await;
    assert_eq!(producer.status(&all[0]).await, "committed");
    assert_eq!(producer.status(&all[2]).await, "prepared");
    assert_eq!(session.number("SELECT COUNT(*) FROM rowmq_half_messages").await, 1);
}

async fn the_list_is_paged_and_filtered(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let producer = Producer::at(&rig.broker);
    let mut all = join_all((0..300).map(|body| producer.prepare(order(body)))).await;
    let committed = all.remove(0);
    producer.commit(&committed).await.ok();
    all.push(producer.post(order(0), json!({"producer": "other"})).await.ok());

    for limit in [70, 1000] {
        let pages = all_pages(rig.http(), "/v1/transactions", "transactions", limit).await;
        assert_eq!(texts(&pages, "id"), sorted(texts(&all, "id")));
    }
    assert_eq!(producer.listed("producer=other").await, [all[299]["id"].clone()]);
    assert_eq!(producer.listed("status=committed").await, [committed["id"].clone()]);
    rig.http().get("/v1/transactions?status=lost").await.assert_invalid("status");
    rig.http().get("/v1/transactions?cursor=x").await.assert_invalid("cursor");
}

async fn of_opposite_decisions_on_two_brokers_one_stands(dialect: Dialect) {
    let (rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let other = rig.add_broker().await;
    let producers = [Producer::at(&rig.broker), Producer::at(&other)];
    let mut committed = Vec::new();
    for body in 0..20 {
        let (one, two) = (&producers[body as usize % 2], &producers[1 - body as usize % 2]);
        let prepared = one.prepare(order(body)).await;
        let (commit, rollback) = tokio::join!(one.commit(&prepared), two.rollback(&prepared));
        assert_eq!(sorted([commit.status, rollback.status]), [200, 409]);
        committed.extend((commit.status == 200).then_some(body));
    }
    assert_eq!(numbers(&group.consume(committed.len()).await), committed);
    group.assert_drained().await;
}
