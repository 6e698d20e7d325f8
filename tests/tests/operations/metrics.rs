//! `GET /metrics`.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use reqwest::Url;
use rowmq_tests::{
    Broker, Database, Dialect, Http, eventually, eventually_some, on_each_database, on_each_server,
};
use serde_json::json;
use sqlx::{Connection, MySqlConnection};

use crate::rig::*;

on_each_database!(
    the_figures_follow_each_step,
    each_group_has_the_age_of_its_oldest_ready_message,
    the_oldest_message_is_found_among_many_partitions,
    counters_do_not_fall_when_a_member_leaves,
    errors_are_counted_by_code_and_nothing_else,
);
on_each_server!(
    all_brokers_give_the_same_figures_and_none_in_an_outage,
    an_old_foreign_transaction_is_reported,
);

/// Each series by its name and labels, without `rowmq_` and quotes, as in `topic_delayed{topic=a}`.
type Page = BTreeMap<String, f64>;

async fn scrape_once(http: &Http) -> Page {
    let answer = http.get("/metrics").await;
    answer.assert_status(200);
    assert!(answer.header("content-type").unwrap().starts_with("application/openmetrics-text"));
    let body = answer.text.strip_suffix("# EOF\n").expect("the page's end");
    let mut page = Page::new();
    for line in body.lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = line.strip_prefix("rowmq_").unwrap().split_once(' ').unwrap();
        assert_eq!(page.insert(series.replace('"', ""), value.parse().unwrap()), None, "{line}");
    }
    page
}

/// A scrape that could read the database.
async fn scrape(http: &Http) -> Page {
    let is_whole = |page: &Page| page["database_up"] == 1.0;
    eventually_some("the database is up", async || Some(scrape_once(http).await).filter(is_whole))
        .await
}

fn of_billing<const N: usize>(page: &Page, names: [&str; N]) -> [f64; N] {
    names.map(|name| page[&format!("group_{name}{{group=billing}}")])
}

async fn the_figures_follow_each_step(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let spread = json!({"partitions": 2, "routing": "RoundRobin"});
    let (topic, group) = rig.declare(spread, json!({})).await;
    let before = scrape(rig.http()).await;
    topic.publish([json!({"body": 0, "ttl": "1ms"}), json!({"body": 0, "delay": "1h"})]).await;
    tokio::time::sleep(Duration::from_millis(5)).await;
    topic.publish(numbered(0..9)).await;
    let held = group.take(9).await;
    group.ack(&held[..4]).await;
    group.nack(&held[4..6], json!({"delay": "1h"})).await;
    group.nack(&held[6..7], json!({"dead": true})).await;
    group.release(&held[7..8]).await;
    group.take(1).await;
    group.put(json!({"paused": true})).await.ok();

    let page = scrape(rig.http()).await;
    assert_eq!(page["topic_published_total{topic=orders}"], 10.0);
    assert_eq!(page["topic_delayed{topic=orders}"], 1.0);
    let counters =
        ["delivered_total", "acked_total", "failed_total", "dead_lettered_total", "expired_total"];
    assert_eq!(of_billing(&before, counters), [0.0; 5]);
    assert_eq!(of_billing(&page, counters), [10.0, 4.0, 3.0, 1.0, 1.0]);
    let gauges = ["backlog", "in_flight", "dead_letters", "oldest_ready_seconds", "paused"];
    assert_eq!(of_billing(&page, gauges), [4.0, 2.0, 1.0, 0.0, 1.0]);
    assert!(page["commit_seconds_count"] >= before["commit_seconds_count"] + 8.0);
    assert!(page["commit_seconds_sum"] > 0.0 && page["transaction_seconds_sum"] > 0.0);

    group.force_delete().await;
    assert!(!scrape(rig.http()).await.keys().any(|series| series.contains("billing")));
}

async fn each_group_has_the_age_of_its_oldest_ready_message(dialect: Dialect) {
    let (rig, topic, untouched) = Rig::with_group(dialect, json!({})).await;
    let started = Instant::now();
    topic.publish(numbered(0..2)).await;
    tokio::time::sleep(QUIET).await;
    topic.publish(numbered(2..3)).await;
    let (released, ahead) =
        (rig.add_group("released", json!({})).await, rig.add_group("ahead", json!({})).await);
    released.release(&released.take(3).await[1..]).await;
    ahead.nack(&ahead.take(2).await, json!({"delay": "1h"})).await;

    let page = scrape(rig.http()).await;
    let [oldest, again, newer] = ["billing", "released", "ahead"]
        .map(|name| page[&format!("group_oldest_ready_seconds{{group={name}}}")]);
    assert!(oldest <= started.elapsed().as_secs_f64() + 0.001, "{oldest}");
    assert_eq!(again, oldest);
    assert!(oldest - newer >= QUIET.as_secs_f64() - 0.002, "{oldest} and {newer}");
    assert!(untouched.stats().await["oldestReadySeconds"].as_f64().unwrap() >= oldest);
}

async fn the_oldest_message_is_found_among_many_partitions(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"partitions": 70, "routing": "Last"}), json!({})).await;
    topic.publish(numbered(0..1)).await;
    tokio::time::sleep(QUIET).await;
    topic.put(json!({"partitions": 70, "routing": "RoundRobin"})).await.ok();
    let started = Instant::now();
    topic.publish(numbered(1..71)).await;
    group.release(&group.take(71).await).await;
    let at_least = (started.elapsed() + QUIET).as_secs_f64();
    let [backlog, age] = of_billing(&scrape(rig.http()).await, ["backlog", "oldest_ready_seconds"]);
    assert!(backlog == 71.0 && age >= at_least - 0.002, "{backlog} and {age}");
}

async fn counters_do_not_fall_when_a_member_leaves(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({"broadcast": true})).await;
    for (consumer, total) in [("a", 3.0), ("b", 6.0)] {
        group.register(consumer, json!({"ttl": "1h"})).await.ok();
        topic.publish(numbered(0..3)).await;
        group.ack(&group.take_with(3, json!({"consumer": consumer})).await).await;
        assert_eq!(of_billing(&scrape(rig.http()).await, ["acked_total"]), [total]);
        group.deregister(consumer).await;
        assert_eq!(of_billing(&scrape(rig.http()).await, ["acked_total"]), [total]);
    }
}

async fn errors_are_counted_by_code_and_nothing_else(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let before = scrape(rig.http()).await;
    rig.http().get("/private-path").await.refused(404, "not_found");
    rig.group("private-name").get().await.refused(404, "not_found");
    rig.topic("orders").post(json!({"private-field": 1})).await.refused(400, "invalid");
    let page = scrape(rig.http()).await;
    let errors = |code: &str| page[&format!("errors_total{{code={code}}}")];
    assert_eq!(["not_found", "invalid", "internal"].map(errors), [2.0, 1.0, 0.0]);
    assert!(page["requests_total"] >= before["requests_total"] + 3.0);
    assert!(!page.keys().any(|series| series.contains("private")));
}

#[tokio::test]
async fn only_the_admin_may_scrape() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).token("the-admin-token-of-the-tests").start().await;
    let issued = broker.http().put("/v1/tokens/app", json!({"publish": ["orders"]})).await.ok();
    let stranger = Http::new(broker.url());
    stranger.get("/metrics").await.refused(401, "unauthorized");
    stranger.with_token(text(&issued["token"])).get("/metrics").await.refused(403, "forbidden");
    assert_eq!(scrape(broker.http()).await["errors_total{code=unauthorized}"], 1.0);
}

#[tokio::test]
async fn only_the_oldest_names_have_series() {
    let (rig, topic, _) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    topic.publish(numbered(0..1)).await;
    // Copies of the group, as declaring them one by one would take minutes.
    let copies = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2004) \
        INSERT INTO rowmq_catalog SELECT id + i, kind, CAST('a' || i AS BLOB), revision + 9999, \
            CAST(json_set(CAST(definition AS TEXT), '$.id', id + i, '$.name', 'a' || i) AS BLOB) \
        FROM n, rowmq_catalog WHERE name = CAST('billing' AS BLOB); \
        UPDATE rowmq_counters SET value = value + 9999 WHERE name = CAST('catalog' AS BLOB)";
    rig.database.connect().await.execute(copies).await;
    let page = scrape(rig.http()).await;
    assert_eq!(page.keys().filter(|series| series.starts_with("group_backlog")).count(), 2000);
    assert_eq!((page["omitted_names"], of_billing(&page, ["backlog"])), (5.0, [1.0]));
}

async fn all_brokers_give_the_same_figures_and_none_in_an_outage(dialect: Dialect) {
    let mut rig = Rig::on(Database::private(dialect).await).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    let second = rig.add_broker().await;
    topic.publish(numbered(0..3)).await;
    group.via(&second).consume(3).await;
    let is_shared = |series: &String| series.starts_with("group_") || series.starts_with("topic_");
    let shared = |page: Page| Page::from_iter(page.into_iter().filter(|(it, _)| is_shared(it)));
    let figures = shared(scrape(rig.http()).await);
    assert_eq!(of_billing(&figures, ["delivered_total", "acked_total"]), [3.0; 2]);
    assert_eq!(shared(scrape(second.http()).await), figures);

    rig.database.stop();
    topic.post(json!({"body": 0})).await.refused(503, "unavailable");
    let page = scrape_once(rig.http()).await;
    assert_eq!([page["database_up"], page["errors_total{code=unavailable}"]], [0.0, 1.0]);
    assert_eq!(shared(page), Page::new());
    rig.database.restart().await;
    assert_eq!(shared(scrape(rig.http()).await), figures);
}

async fn an_old_foreign_transaction_is_reported(dialect: Dialect) {
    const AGE: &str = "database_oldest_transaction_seconds";
    let mut rig = Rig::on(Database::private(dialect).await).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    let mut begin = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT COUNT(*) FROM rowmq_cursors";
    if dialect == Dialect::MariaDb {
        begin = "START TRANSACTION WITH CONSISTENT SNAPSHOT";
        assert_eq!(scrape(rig.http()).await.get(AGE), None, "the login may not see it");
        let mut url = Url::parse(rig.database.url()).unwrap();
        url.set_username("root").and_then(|()| url.set_password(None)).unwrap();
        let mut administrator = MySqlConnection::connect(url.as_str()).await.unwrap();
        sqlx::raw_sql("GRANT PROCESS ON *.* TO rowmq").execute(&mut administrator).await.unwrap();
        rig.broker.restart().await;
    }
    let (started, mut foreign) = (Instant::now(), rig.database.connect().await);
    foreign.execute(begin).await;
    topic.publish(numbered(0..10)).await;
    group.consume(10).await;
    // InnoDB renews its list only after it has gone unread for 100 ms.
    let age = async || {
        tokio::time::sleep(Duration::from_millis(150)).await;
        scrape(rig.http()).await[AGE]
    };
    eventually("the transaction is old", async || age().await >= 2.0).await;
    assert!(age().await <= started.elapsed().as_secs_f64() + 20.0);
    foreign.execute("ROLLBACK").await;
    eventually("no transaction is old", async || age().await < 2.0).await;
}
