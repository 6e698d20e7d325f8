//! Generated requests, good and bad, against a real broker.

use std::{collections::BTreeSet, env, fs};

use rowmq_tests::{Broker, Database, Dialect, Process, eventually, temp_dir};

use super::{DOCUMENT, TOKEN, operations, python, script};
use crate::rig::*;

const CHECKS: &str = "not_a_server_error,status_code_conformance,content_type_conformance,\
                      response_headers_conformance,response_schema_conformance";

/// `FUZZ_SEED`, `FUZZ_EXAMPLES` and `FUZZ_DATABASE` (`postgres` or `mariadb`) widen the search.
#[tokio::test]
#[ignore = "needs schemathesis; use tests/run"]
async fn no_request_gets_an_answer_outside_the_document() {
    let setting = |name, default: &str| env::var(name).unwrap_or_else(|_| default.to_owned());
    let database = Database::new(match setting("FUZZ_DATABASE", "sqlite").as_str() {
        "sqlite" => Dialect::Sqlite,
        "postgres" => Dialect::Postgres,
        "mariadb" => Dialect::MariaDb,
        other => panic!("{other} is not a database"),
    })
    .await;
    // A spec can only name the channels, mail domains and remotes of the broker's configuration.
    // This one has none, so nothing that is generated can make it call out.
    let broker = Broker::on(&database).token(TOKEN).flag("--alerts", "interval: 200ms");
    let broker = broker.start().await;
    reject_outbox_rows(&database, &broker).await;

    let folder = temp_dir();
    let mut command = python();
    command.current_dir(folder.path()).env("SCHEMATHESIS_HOOKS", script("hooks.py"));
    command.env("ROWMQ_URL", broker.url()).env("ROWMQ_TOKEN", TOKEN);
    command.args(["-m", "schemathesis.cli", "run", &format!("{}{DOCUMENT}", broker.url())]);
    command.args(["--header", &format!("Authorization: Bearer {TOKEN}"), "--checks", CHECKS]);
    command.args(["--seed", &setting("FUZZ_SEED", "1"), "--generation-database", "none"]);
    command.args(["--max-examples", &setting("FUZZ_EXAMPLES", "10")]);
    command.args(["--phases", "examples,coverage,fuzzing", "--workers", "1", "--no-shrink"]);
    command.args(["--suppress-health-check", "all", "--request-timeout", "90", "--no-color"]);
    let mut schemathesis = Process::spawn("schemathesis", &mut command);

    // It may take any time on a busy machine, as long as it gets on.
    let answers = || fs::read_to_string(folder.path().join("answers")).unwrap_or_default();
    while schemathesis.status().is_none() {
        let before = answers().len();
        tokio::time::sleep(QUIET).await;
        let gets_on = async || answers().len() > before || schemathesis.status().is_some();
        eventually("schemathesis gets on", gets_on).await;
    }
    assert!(schemathesis.wait().await.success(), "{}", schemathesis.log());
    println!("{}", schemathesis.log());

    let answers = answers();
    let succeeded = answers.lines().filter_map(|line| line.strip_prefix('2')?.split_once(' '));
    let succeeded: BTreeSet<_> = succeeded.map(|(_, id)| id).collect();
    let all = operations(broker.http()).await;
    let missed = Vec::from_iter(all.iter().map(|it| it.id()).filter(|id| !succeeded.contains(id)));
    // Schemathesis has read the document to get here, but shows the hooks no answer from its URL.
    // Only a user has a password to change.
    assert_eq!(
        missed,
        ["getOpenApi", "changePassword", "openStream"],
        "only these are out of the hooks' reach"
    );
}

/// The one thing that the hooks cannot set up over HTTP.
async fn reject_outbox_rows(database: &Database, broker: &Broker) {
    let rows = ["('not a name', 'paid')"; 3].join(", ");
    let insert = format!("INSERT INTO rowmq_outbox (topic, body) VALUES {rows}");
    database.connect().await.execute(&insert).await;
    let listed = async || list(broker.http().get("/v1/outbox/rejected").await.ok(), "rows");
    eventually("the rows are rejected", async || listed().await.len() == 3).await;
}
