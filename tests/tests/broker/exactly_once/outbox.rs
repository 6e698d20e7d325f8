//! Publishing by an `INSERT` into the outbox table.

use rowmq_tests::{Broker, Database, Dialect, eventually_eq, on_each_database, on_each_server};
use serde_json::{Value, json};

use crate::rig::*;

on_each_database!(
    every_column_reaches_the_message,
    a_malformed_row_is_set_aside_and_holds_up_nothing,
);
on_each_server!(a_late_commit_is_not_skipped, several_brokers_publish_each_row_once_and_in_order);

fn insert(bodies: impl IntoIterator<Item = u64>) -> String {
    let rows = bodies.into_iter().map(|body| format!("('orders', '{body}', 'k')"));
    format!(
        "INSERT INTO rowmq_outbox (topic, body, message_key) VALUES {}",
        Vec::from_iter(rows).join(", ")
    )
}

async fn every_column_reaches_the_message(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let group = rig.add_group("billing", json!({})).await;
    let sql = r#"INSERT INTO rowmq_outbox
        (topic, body, message_key, tag, headers, dedup_id, delay, options) VALUES
        ('orders', '', NULL, '', NULL, NULL, NULL, NULL),
        ('orders', 'é😀 "x"', 'k', 't', '{"a": "b"}', 'once', NULL, '{"lookupKeys": ["l"]}'),
        ('orders', 'a repeat', NULL, NULL, NULL, 'once', NULL, NULL),
        ('orders', 'later', NULL, NULL, NULL, NULL, '1h', NULL),
        ('orders', NULL, NULL, NULL, NULL, NULL, NULL, '{"body": {"n": 1}}'),
        ('orders', NULL, NULL, NULL, NULL, NULL, NULL, '{"bodyBase64": "/wA="}')"#;
    rig.database.connect().await.execute(sql).await;

    let expected = [
        json!({"body": ""}),
        json!({"body": "é😀 \"x\"", "key": "k", "tag": "t", "headers": {"a": "b"}, "lookupKeys": ["l"]}),
        json!({"body": {"n": 1}}),
        json!({"bodyBase64": "/wA="}),
    ];
    let came = group.consume(4).await;
    for (message, expected) in came.iter().zip(expected) {
        assert_eq!(&merged(message.clone(), expected), message);
    }
    assert_eq!([&came[0]["key"], &came[0]["tag"]], [&Value::Null; 2]);
    group.assert_drained().await;
}

async fn a_malformed_row_is_set_aside_and_holds_up_nothing(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let broker = Broker::on(&database).flag("--auto-create", "false").start().await;
    let rig = Rig { broker, database };
    let (_, group) = rig.declare(json!({"maxMessageBytes": 4}), json!({})).await;
    let bad = [
        ("NULL, 'x', NULL, NULL, NULL", "topic: is missing"),
        ("'a b', 'x', NULL, NULL, NULL", "topic: \"a b\" is not a name"),
        ("'missing', 'x', NULL, NULL, NULL", "there is no topic missing"),
        ("'orders', NULL, NULL, NULL, NULL", "body: is missing"),
        ("'orders', 'large', NULL, NULL, NULL", "maxMessageBytes"),
        ("'orders', 'x', '{', NULL, NULL", "headers: is not a JSON object"),
        (r#"'orders', 'x', '{"n": 1}', NULL, NULL"#, "headers.n"),
        ("'orders', 'x', NULL, 'soon', NULL", "delay: \"soon\" is not a duration"),
        ("'orders', 'x', NULL, NULL, '[]'", "options: is not a JSON object"),
        (r#"'orders', 'x', NULL, NULL, '{"body": 1}'"#, "body: is in options too"),
        (r#"'orders', 'x', NULL, NULL, '{"tll": "1s"}'"#, "tll"),
    ];
    let mut session = rig.database.connect().await;
    let columns = "topic, body, headers, delay, options";
    let rows = bad.map(|(row, _)| format!("({row})")).join(", ");
    session.execute(&format!("INSERT INTO rowmq_outbox ({columns}) VALUES {rows}")).await;
    session.execute(&insert([1])).await;
    assert_eq!(texts(&group.consume(1).await, "body"), ["1"]);

    let listed = async || all_pages(rig.http(), "/v1/outbox/rejected", "rows", 4).await;
    eventually_eq("the rejected rows", bad.len(), async || listed().await.len()).await;
    let mut rows = listed().await;
    rows.sort_by_key(|row| integer(&row["outboxId"]));
    for (row, (_, reason)) in rows.iter().zip(bad) {
        assert!(text(&row["reason"]).contains(reason), "{row}");
    }
    assert_eq!([&rows[4]["topic"], &rows[4]["body"]], ["orders", "large"]);

    let id = &rows[2]["id"];
    let again = format!(
        "INSERT INTO rowmq_outbox (topic, body) SELECT 'orders', body FROM rowmq_outbox_rejected WHERE id = {id}"
    );
    session.execute(&again).await;
    assert_eq!(texts(&group.consume(1).await, "body"), ["x"]);
    for status in [204, 404] {
        rig.http().delete(&format!("/v1/outbox/rejected/{id}")).await.assert_status(status);
    }
    assert_eq!(session.number("SELECT COUNT(*) FROM rowmq_outbox").await, 0);
}

async fn a_late_commit_is_not_skipped(dialect: Dialect) {
    let (rig, _, group) = Rig::with_group(dialect, json!({})).await;
    let (mut slow, mut doomed) = (rig.database.connect().await, rig.database.connect().await);
    let mut quick = rig.database.connect().await;
    slow.execute(&format!("BEGIN; {}", insert([0]))).await;
    quick.execute("BEGIN; INSERT INTO rowmq_outbox (topic) VALUES ('a b')").await;
    quick.execute(&insert(1..9)).await;
    doomed.execute(&format!("BEGIN; {}", insert([99]))).await;
    quick.execute("COMMIT").await;

    // The open transactions have rows on both sides of these, and are in nobody's way.
    assert_eq!(texts(&group.consume(8).await, "body").concat(), "12345678");
    let rejected = "SELECT COUNT(*) FROM rowmq_outbox_rejected";
    eventually_eq("the rejected rows", 1, async || quick.number(rejected).await).await;
    doomed.execute("ROLLBACK").await;
    slow.execute("COMMIT").await;
    assert_eq!(texts(&group.consume(1).await, "body"), ["0"]);
    group.assert_drained().await;
}

async fn several_brokers_publish_each_row_once_and_in_order(dialect: Dialect) {
    const TOTAL: u64 = 6000;
    let (rig, _, group) = Rig::with_group(dialect, json!({"mode": "Ordered"})).await;
    let (_second, mut third) = tokio::join!(rig.add_broker(), rig.add_broker());
    let mut session = rig.database.connect().await;
    let inserting = async {
        // More than one read takes, and then a stream of small commits.
        session.execute(&insert(0..TOTAL / 2)).await;
        for first in (TOTAL / 2..TOTAL).step_by(30) {
            session.execute(&insert(first..first + 30)).await;
            tokio::time::sleep(std::time::Duration::from_millis(15)).await;
        }
        third.kill();
    };
    let ((), came) = tokio::join!(inserting, group.consume(TOTAL as usize));
    assert!(texts(&came, "body").into_iter().eq((0..TOTAL).map(|body| body.to_string())));
    group.assert_drained().await;
}
