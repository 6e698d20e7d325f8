//! Who may use a broker.

mod routes;
mod strangers;

use rowmq_tests::{Broker, Database, Dialect, Http};
use serde_json::json;

use crate::rig::*;

const TOKEN: &str = "correct-horse-battery";

#[tokio::test]
async fn only_the_whole_token_will_do() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).token(TOKEN).start().await;
    let stranger = Http::new(broker.url());
    for caller in [
        stranger.with_token(""),
        stranger.with_token(&TOKEN[1..]),
        stranger.with_token(&format!("{TOKEN}x")),
        stranger.with_header("authorization", &format!("Basic {TOKEN}")),
    ] {
        let answer = caller.get("/v1/topics").await;
        answer.refused(401, "unauthorized");
        assert_eq!(answer.header("www-authenticate"), Some("Bearer"));
    }
}

#[tokio::test]
async fn the_token_opens_the_broker_under_any_host_name() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).token(TOKEN).start().await;
    broker.http().with_header("host", "rowmq.example:7450").get("/v1/topics").await.ok();
    let lower_case = broker.http().with_header("authorization", &format!("bearer {TOKEN}"));
    lower_case.get("/v1/topics").await.ok();
}

#[tokio::test]
async fn an_open_broker_is_closed_to_other_web_origins() {
    let rig = Rig::start(Dialect::Sqlite).await;
    let own_host = rig.broker.url().trim_start_matches("http://");
    for (header, value) in [
        ("origin", "https://site.example"),
        ("origin", "null"),
        ("origin", "http://127.0.0.1:1"),
        ("origin", &format!("http://{own_host}.site.example")),
        // A page whose name has been pointed at 127.0.0.1 sends its own name as the host.
        ("host", "site.example"),
        ("host", "localhost.site.example"),
        ("host", "127.0.0.1.site.example:7450"),
    ] {
        let page = rig.http().with_header(header, value);
        page.post("/v1/topics/orders/messages", json!({"body": 1})).await.refused(403, "forbidden");
        page.get("/v1/topics").await.refused(403, "forbidden");
    }
    for (header, value) in
        [("origin", rig.broker.url()), ("host", "localhost:7450"), ("host", "[::1]:7450")]
    {
        let answer = rig.http().with_header(header, value).get("/v1/topics").await;
        assert_eq!(answer.ok()["topics"], json!([]));
    }
}
