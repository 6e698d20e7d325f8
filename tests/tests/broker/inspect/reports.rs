use rowmq_tests::{Dialect, eventually_eq, on_each_database};
use serde_json::json;

use super::{one_of_each_status, plain};
use crate::rig::*;

on_each_database!(everything_is_counted_once_by_minute_and_by_day);

async fn everything_is_counted_once_by_minute_and_by_day(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let _second = if dialect == Dialect::Sqlite { None } else { Some(rig.add_broker().await) };
    one_of_each_status(&rig).await;
    rig.topic("refunds").publish(plain("a b")).await;

    let periods = async |query: &str| {
        list(rig.http().get(&format!("/v1/report?{query}")).await.ok(), "periods")
    };
    let sums = async |query: &str| {
        let periods = periods(query).await;
        ["published", "acked", "failed", "dead", "expired"]
            .map(|name| integers(&periods, name).iter().sum::<u64>())
    };
    eventually_eq("all topics", [9, 1, 2, 1, 1], async || sums("").await).await;
    assert_eq!(sums("topic=orders").await, [7, 1, 2, 1, 1]);
    assert_eq!(sums("topic=refunds&by=day").await, [2, 0, 0, 0, 0]);
    assert!(text(&periods("by=day").await[0]["start"]).ends_with("T00:00:00Z"));
    assert_eq!(json!(periods("to=2020-01-01T00:00:00Z").await), json!([]));
    assert_eq!(json!(periods("from=2999-01-01T00:00:00Z").await), json!([]));
    rig.http().get("/v1/report?by=week").await.assert_invalid("by");
}
