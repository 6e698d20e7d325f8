//! Runs the commands of every page and applies its manifests, on a broker of the page's own.

use futures::{StreamExt, stream};
use rowmq_tests::{
    Authority, Database, Dialect, PATIENCE,
    manual::{Block, BlockKind, SKIPPED, Script, pages},
};

const KINDS: [BlockKind; 4] =
    [BlockKind::Commands, BlockKind::Manifest, BlockKind::Configuration, BlockKind::Sql];
const PAGES_AT_ONCE: usize = 4;
const ADMIN_TOKEN: &str = "the-admin-token-of-the-manual";

#[tokio::test]
#[ignore = "needs curl, jq, sqlite3, openssl and PostgreSQL; use tests/run"]
async fn every_example_runs() {
    let results = stream::iter(pages()).map(run_page).buffer_unordered(PAGES_AT_ONCE);
    let failures: Vec<_> = results.filter_map(async |result| result.err()).collect().await;
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

async fn run_page(page: String) -> Result<(), String> {
    let blocks = Block::runnable(&page, &KINDS);
    if blocks.is_empty() {
        return Ok(());
    }
    let mut script = Script::new(blocks);
    if !script.contains(" serve ") && !script.contains(" serve\n") {
        script.prepend("rowmq serve");
    }
    let _database = prepare(&page, &mut script).await;
    script.run(PATIENCE).await
}

/// Provides the files and variables that a page expects its reader to have, and replaces servers on
/// other machines with local ones. Returns the database server that the script needs, if any.
async fn prepare(page: &str, script: &mut Script) -> Option<Database> {
    match page {
        "docs/guides/from-kapokmq.md" => script.env("SECRET_KEY", ADMIN_TOKEN),
        "docs/guides/from-xxl-mq.md" => {
            script.env("ACCESS_TOKEN", ADMIN_TOKEN);
            script.env("ROWMQ_TOKEN", ADMIN_TOKEN);
            script.replace("mysql://USER:PASSWORD@HOST/NAME", "sqlite://rowmq.db");
        }
        // No alert fires in this short time. If one did, the notice would go to the page's broker.
        "docs/operations/alerts.md" => script.env("SLACK_URL", "http://127.0.0.1:7450/slack"),
        "docs/operations/tls.md" => {
            let authority = Authority::new().await;
            let identity = authority.issue("IP:127.0.0.1").await;
            let database = Database::with_tls(Dialect::Postgres, &identity).await;
            script.file("database-ca.crt", &authority.pem());
            script.insert_before("rowmq serve --database", "stop_servers");
            script.replace_database("postgres://USER:PASSWORD@db.internal/rowmq", database.url());
            return Some(database);
        }
        "docs/reference/cli.md" => {
            script.env("ROWMQ_ADMIN_TOKEN", ADMIN_TOKEN);
            script.env("ROWMQ_TOKEN", ADMIN_TOKEN);
            script.env("PASSWORD", "the first password");
            script.env("NEW_PASSWORD", "the second password");
            script.file("app.log", "started\n");
            script.file("orders.jsonl", r#"{"key": "order-8", "body": "placed"}"#);
            // `tail -f` never ends.
            script.replace("tail -f", "tail");
        }
        "docs/reference/client.md" => script.file(
            "rejected.jsonl",
            r#"{"reason": "too large", "topic": "orders", "message": {"body": "placed"}}"#,
        ),
        "docs/reference/configuration.md" => {
            script.env("ROWMQ_ADMIN_TOKEN", ADMIN_TOKEN);
            script.replace("postgres://rowmq@db.example.com/queue", "sqlite://rowmq.db");
            script.replace("/etc/rowmq/manifests", "examples/quickstart");
        }
        "docs/reference/http.md" => script.file("invoice.pdf", "%PDF-1.7\n"),
        _ => {}
    }
    None
}

#[test]
fn every_block_is_of_a_known_kind_or_skipped() {
    let blocks = pages().into_iter().flat_map(|page| Block::runnable(&page, &[BlockKind::Unknown]));
    let unknown: Vec<_> = blocks.map(|block| block.location()).collect();
    assert!(unknown.is_empty(), "tests/src/manual.rs cannot run these blocks: {unknown:#?}");
}

#[test]
fn every_skipped_block_still_exists() {
    for (page, text, _) in SKIPPED {
        assert!(Block::all(page).iter().any(|it| it.text.contains(text)), "{page}: {text}");
    }
}
