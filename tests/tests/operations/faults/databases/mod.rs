//! Databases as people run them: their settings, their logins, and changes under a running broker.

mod durability;
mod encodings;
mod errors;
mod readiness;

use reqwest::Url;
use rowmq_tests::{Database, Dialect};
use sqlx::{AssertSqlSafe, Connection, MySqlConnection, PgConnection, raw_sql};

/// Runs each statement by itself, as the superuser of a private server.
async fn as_root(database: &Database, statements: &[&str]) {
    let mut url = Url::parse(database.url()).unwrap();
    url.set_username("root").and_then(|()| url.set_password(None)).unwrap();
    let statements = statements.iter().map(|it| raw_sql(AssertSqlSafe(it.to_string())));
    if database.dialect() == Dialect::Postgres {
        url.set_path("postgres");
        let mut root = PgConnection::connect(url.as_str()).await.unwrap();
        for statement in statements {
            statement.execute(&mut root).await.unwrap();
        }
    } else {
        let mut root = MySqlConnection::connect(url.as_str()).await.unwrap();
        for statement in statements {
            statement.execute(&mut root).await.unwrap();
        }
    }
}

/// Changes a setting of a private server while it runs.
async fn set(database: &Database, name: &str, value: &str) {
    if database.dialect() == Dialect::Postgres {
        let change = format!("ALTER SYSTEM SET {name} = '{value}'");
        as_root(database, &[&change, "SELECT pg_reload_conf()"]).await;
    } else {
        as_root(database, &[&format!("SET GLOBAL {name} = {value}")]).await;
    }
}

fn name_of(database: &Database) -> String {
    Url::parse(database.url()).unwrap().path()[1..].to_owned()
}

/// PostgreSQL's statements that run `action` before each append to a log.
fn before_each_append(action: &str) -> String {
    format!(
        "CREATE FUNCTION hook() RETURNS trigger LANGUAGE plpgsql AS \
         $$ BEGIN {action}; RETURN NEW; END $$; \
         CREATE TRIGGER hook BEFORE INSERT ON rowmq_segments FOR EACH ROW EXECUTE FUNCTION hook()"
    )
}
