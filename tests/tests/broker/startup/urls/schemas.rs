//! The PostgreSQL schema that a URL names.

use rowmq_tests::Dialect;
use serde_json::json;

use super::*;

async fn tables_in(database: &Database, schema: &str) -> i64 {
    let count = format!("SELECT COUNT(*) FROM pg_tables WHERE schemaname = '{schema}'");
    database.connect().await.number(&count).await
}

/// Each schema is a cluster of its own.
async fn assert_schemas_are_kept_apart(database: &Database, more: &str) {
    let jdbc = serve(&with_options(database, &format!("currentSchema=MQ,public{more}"))).await;
    let prisma = serve(&with_options(database, &format!("schema=Other{more}"))).await;
    let group = Group::new(&jdbc.http, "billing");
    group.put(json!({})).await.ok();
    Topic::new(&jdbc.http, "orders").publish(numbered(1..2)).await;
    assert_eq!(group.take(1).await.len(), 1);
    Group::new(&prisma.http, "billing").get().await.assert_status(404);

    assert!(tables_in(database, "mq").await > 0 && tables_in(database, "Other").await > 0);
    assert_eq!(tables_in(database, "public").await, 0);
    let is_default = "SELECT COUNT(*) WHERE current_schema() = 'public'";
    assert_eq!(database.connect().await.number(is_default).await, 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn the_tables_go_to_the_schema_that_the_url_names() {
    assert_schemas_are_kept_apart(&Database::new(Dialect::Postgres).await, "").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn tables_in_the_default_schema_are_not_left_behind() {
    let database = Database::new(Dialect::Postgres).await;
    serve(database.url()).await;
    refusal(&with_options(&database, "currentSchema=mq"), "remove the option").await;
    serve(&with_options(&database, "schema=public")).await;
    assert_eq!(tables_in(&database, "mq").await, 0);
}
