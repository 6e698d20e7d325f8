use rowmq_tests::{Dialect, eventually, on_each_database};
use serde_json::json;

use super::{Admin, one_of_each_status, plain};
use crate::rig::*;

on_each_database!(
    each_status_finds_its_messages,
    conditions_combine_across_topics_and_pages,
    a_key_is_found_among_many_with_and_without_summaries,
    a_message_is_settled_only_once_every_group_is_done,
    bad_searches_are_refused,
);

async fn each_status_finds_its_messages(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    one_of_each_status(&rig).await;
    let admin = Admin(rig.http());
    let all = "dead delayed done expired inFlight ready retrying skipped";
    for query in ["", "limit=1", "group=billing&limit=3"] {
        assert_eq!(admin.find(query).await, all, "{query}");
    }
    for status in all.split(' ') {
        let found = admin.search(&format!("status={status}")).await;
        assert_eq!(texts(&found, "body"), [status]);
        assert_eq!(admin.status(text(&found[0]["id"])).await, status);
        assert_eq!(admin.find(&format!("key={status}")).await, status);
    }
    let dead = &admin.search("status=dead").await[0];
    assert_eq!(
        dead["groups"],
        json!([{"group": "billing", "status": "dead", "reason": "no such card"}])
    );
}

async fn conditions_combine_across_topics_and_pages(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (orders, _) = rig.declare(json!({"partitions": 3}), json!({})).await;
    let (refunds, admin) = (rig.topic("refunds"), Admin(rig.http()));
    orders
        .publish([
            json!({"body": "a", "key": "k 1", "tag": "paid"}),
            json!({"body": "b", "key": "K 1"}),
        ])
        .await;
    tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    let later =
        refunds.publish([json!({"body": "c", "lookupKeys": ["x", "k 1"], "tag": "paid"})]).await;
    orders.publish(plain("d e f")).await;

    let since = admin.get(&later[0]).await.ok()["publishedAt"].clone();
    for (query, expected) in [
        ("key=k+1", "a c"),
        ("key=k+1&topic=refunds", "c"),
        ("key=k+1&group=billing", "a"),
        ("key=x&tag=paid", "c"),
        ("key=paid", ""),
        ("tag=paid&limit=1", "a c"),
        ("topic=orders&limit=2", "a b d e f"),
        ("olderThan=1h", ""),
        (&format!("from={}", text(&since)), "c d e f"),
        (&format!("to={}", text(&since)), "a b"),
    ] {
        assert_eq!(admin.find(query).await, expected, "{query}");
    }
}

async fn a_key_is_found_among_many_with_and_without_summaries(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, admin) = (rig.topic("orders"), Admin(rig.http()));
    let message = |n: u64| json!({"body": n, "key": format!("k{n}"), "lookupKeys": [format!("r{}", n % 5000)]});
    topic.publish((0..9000).map(message)).await;
    topic.publish(numbered(9000..10_000)).await;
    topic.publish((10_000..15_000).map(message)).await;
    let mut sql = rig.database.connect().await;
    let summarised = "SELECT COUNT(*) FROM rowmq_upkeep WHERE summarised = 15000";
    eventually("the log is summarised", async || sql.number(summarised).await == 1).await;
    topic.publish((15_000..15_010).map(message)).await;

    assert_eq!(numbers(&admin.search("key=r7&limit=1").await), [7, 5007, 10_007, 15_007]);
    for number in [0, 4095, 4096, 8999, 10_000, 14_999, 15_009] {
        assert_eq!(numbers(&admin.search(&format!("key=k{number}")).await), [number]);
    }
    assert_eq!(admin.find("key=k9500").await, "");
}

async fn a_message_is_settled_only_once_every_group_is_done(dialect: Dialect) {
    let (rig, topic, billing) = Rig::with_group(dialect, json!({})).await;
    let (audit, admin) = (rig.add_group("audit", json!({})).await, Admin(rig.http()));
    topic.publish(plain("a b")).await;
    billing.consume(2).await;
    audit.consume(1).await;
    assert_eq!(admin.find("status=done").await, "a");
    assert_eq!(admin.find("status=ready").await, "b");
    assert_eq!(admin.find("status=done&group=billing").await, "a b");
}

async fn bad_searches_are_refused(dialect: Dialect) {
    let (rig, ..) = Rig::with_group(dialect, json!({})).await;
    let get = async |rest: &str| rig.http().get(&format!("/v1/messages{rest}")).await;
    for field in ["status", "from", "olderThan", "limit", "cursor"] {
        get(&format!("?{field}=x")).await.assert_invalid(field);
    }
    get("/x").await.assert_invalid("id");
    for missing in ["?topic=none", "?group=none", "/1", "/9223372036854775807"] {
        get(missing).await.refused(404, "not_found");
    }
    let max = i64::MAX;
    for cursor in [format!("{max}.2.{max}"), format!("-{max}.1.{max}.{max}")] {
        assert_eq!(get(&format!("?cursor={cursor}")).await.ok()["messages"], json!([]));
    }
}
