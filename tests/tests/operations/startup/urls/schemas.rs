//! The PostgreSQL schema that a URL names.

use rowmq_tests::{Dialect, Session};
use serde_json::json;

use super::*;

async fn tables_in(session: &mut Session, schema: &str) -> i64 {
    let count = format!("SELECT COUNT(*) FROM pg_tables WHERE schemaname = '{schema}'");
    session.number(&count).await
}

/// Each schema is a cluster of its own.
async fn assert_schemas_are_kept_apart(database: &Database, session: &mut Session, more: &str) {
    let jdbc = serve(&with_options(database, &format!("currentSchema=MQ,public{more}"))).await;
    let prisma = serve(&with_options(database, &format!("schema=Other{more}"))).await;
    let group = Group::new(&jdbc.http, "billing");
    group.put(json!({})).await.ok();
    Topic::new(&jdbc.http, "orders").publish(numbered(1..2)).await;
    assert_eq!(group.take(1).await.len(), 1);
    Group::new(&prisma.http, "billing").get().await.assert_status(404);

    assert!(tables_in(session, "mq").await > 0 && tables_in(session, "Other").await > 0);
    assert_eq!(tables_in(session, "public").await, 0);
    // Others who share a pooler's connections keep their own schema.
    let plain = serve(database.url()).await;
    Group::new(&plain.http, "billing").get().await.assert_status(404);
    assert!(tables_in(session, "public").await > 0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn the_tables_go_to_the_schema_that_the_url_names() {
    let database = Database::new(Dialect::Postgres).await;
    assert_schemas_are_kept_apart(&database, &mut database.connect().await, "").await;
}

#[tokio::test]
#[ignore = "needs PgBouncer; use tests/run"]
async fn a_schema_holds_behind_pgbouncer() {
    let mut database = Database::private(Dialect::Postgres).await;
    let mut direct = database.connect().await;
    database.add_pgbouncer().await;
    assert_schemas_are_kept_apart(&database, &mut direct, "&pgbouncer=true").await;
    let as_if_direct = with_options(&database, "schema=mq&statement-cache-capacity=200");
    refusal(&as_if_direct, "add statement-cache-capacity=0").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn tables_in_the_default_schema_are_not_left_behind() {
    let database = Database::new(Dialect::Postgres).await;
    serve(database.url()).await;
    refusal(&with_options(&database, "currentSchema=mq"), "remove the option").await;
    serve(&with_options(&database, "schema=public")).await;
    assert_eq!(tables_in(&mut database.connect().await, "mq").await, 0);
}
