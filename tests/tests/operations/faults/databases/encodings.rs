//! The outbox of a PostgreSQL database that is not encoded as UTF-8.

use reqwest::Url;
use rowmq_tests::{Database, Dialect, eventually_some};
use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, Connection, PgConnection, raw_sql};

use super::name_of;
use crate::rig::*;

async fn rig_encoded_as(encoding: &str) -> (Rig, Group) {
    let database = Database::new(Dialect::Postgres).await;
    let (name, mut url) = (name_of(&database), Url::parse(database.url()).unwrap());
    url.set_path("postgres");
    let mut server = PgConnection::connect(url.as_str()).await.unwrap();
    let create =
        format!("CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0");
    for statement in [format!("DROP DATABASE {name}"), create] {
        raw_sql(AssertSqlSafe(statement)).execute(&mut server).await.unwrap();
    }
    let rig = Rig::on(database).await;
    let (_, group) = rig.declare(json!({}), json!({"mode": "Ordered"})).await;
    (rig, group)
}

async fn rejected(rig: &Rig, count: usize) -> Vec<Value> {
    eventually_some("the rows are set aside", async || {
        let rows = all_pages(rig.http(), "/v1/outbox/rejected", "rows", 10).await;
        (rows.len() == count).then_some(rows)
    })
    .await
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_row_that_cannot_be_read_is_set_aside_and_the_others_keep_their_order() {
    for encoding in ["SQL_ASCII", "WIN1252"] {
        let (rig, group) = rig_encoded_as(encoding).await;
        // The byte 0x81 is no character in UTF-8 or in WIN1252.
        let insert = r"INSERT INTO rowmq_outbox (topic, body, message_key) VALUES
            ('orders', 'é1', 'k'), ('orders', E'a\x81b', 'k'), ('orders', 'é2', 'k'),
            ('orders', 'é3', 'k'), (E'\x81', 'bad topic', 'k'), ('a b', 'é', 'k')";
        rig.database.connect().await.execute(insert).await;
        assert_eq!(texts(&group.consume(3).await, "body"), ["é1", "é2", "é3"], "{encoding}");

        let mut rows = rejected(&rig, 3).await;
        rows.sort_by_key(|row| integer(&row["outboxId"]));
        assert_eq!(texts(&rows, "body"), ["a\u{fffd}b", "bad topic", "é"], "{encoding}");
        assert!(text(&rows[0]["reason"]).contains("not UTF-8"), "{}", rows[0]);
        group.assert_drained().await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_rejected_row_is_listed_although_its_text_is_cut_inside_a_character() {
    let (rig, _) = rig_encoded_as("SQL_ASCII").await;
    let insert = "INSERT INTO rowmq_outbox (topic, body) VALUES ('a b', repeat('订单', 400))";
    rig.database.connect().await.execute(insert).await;
    assert!(text(&rejected(&rig, 1).await[0]["body"]).starts_with("订单订单"));
}
