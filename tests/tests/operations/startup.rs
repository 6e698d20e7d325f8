//! How `rowmq serve` takes its settings, and how it refuses to start.

mod urls;

use std::{fs, path::Path, process::Command};

use reqwest::Url;
use rowmq_tests::{
    Broker, Database, Dialect, Http, Port, Process, eventually_some, on_each_database,
    on_each_server, on_sqlite, output, rowmq, temp_dir, workspace_root,
};
use serde_json::{Value, json};

use crate::rig::*;

on_sqlite!(manifests_are_applied_at_each_start);
on_each_database!(the_tables_of_a_newer_broker_are_refused);
on_each_server!(a_wrong_database_is_one_line_without_the_password);

/// `rowmq serve` with no settings, in `folder`.
fn serve_in(folder: &Path) -> Command {
    let mut command = rowmq();
    command.current_dir(folder).arg("serve");
    command
}

/// Starts a broker that logs JSON, and learns its address from the log.
async fn start_and_find(command: &mut Command) -> (Process, Http) {
    let mut process = Process::spawn("the broker", command);
    let address = eventually_some("it logs its address", async || {
        process.assert_running();
        let log = process.log();
        let mut lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        lines.find(|line| line["message"] == "listening").map(|mut line| line["address"].take())
    })
    .await;
    (process, Http::new(format!("http://{}", text(&address))))
}

/// The one line that a broker with these flags must end with.
async fn refusal(flags: &[&str]) -> String {
    let folder = temp_dir();
    let mut command = serve_in(folder.path());
    command.env("ROWMQ_LISTEN", "127.0.0.1:0").args(flags);
    let output = output(command).await;
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(1), "{flags:?}: {said}");
    assert!(said.starts_with("error: ") && said.lines().count() == 1, "{flags:?}: {said}");
    assert!(output.stdout.is_empty());
    said
}

async fn assert_refusal_mentions(flags: &[&str], words: &str) {
    let said = refusal(flags).await;
    assert!(said.contains(words), "{flags:?} does not mention {words}: {said}");
}

#[tokio::test]
async fn the_default_database_is_a_file_and_logs_can_be_json() {
    let folder = temp_dir();
    let flags = ["--listen", "127.0.0.1:0", "--log-format", "json"];
    let (process, http) = start_and_find(serve_in(folder.path()).args(flags)).await;
    Topic::new(&http, "orders").publish(numbered(0..1)).await;

    assert!(folder.path().join("rowmq.db").is_file());
    for line in process.log().lines() {
        let line: Value = serde_json::from_str(line).expect(line);
        assert!(line["level"].is_string() && line["message"].is_string(), "{line}");
    }
}

#[tokio::test]
async fn a_flag_beats_a_variable_and_a_variable_beats_the_file() {
    let folder = temp_dir();
    let file = "database: sqlite://from-file.db\nlisten: 127.0.0.1:0\nlogFormat: json\n\
                autoCreate: false\nadminToken: from-file\nadvertise: http://file.example\n";
    fs::write(folder.path().join("rowmq.yaml"), file).unwrap();
    let mut command = serve_in(folder.path());
    command.env("ROWMQ_CONFIG", "rowmq.yaml").env("ROWMQ_ADVERTISE", "http://variable.example");
    command.env("ROWMQ_ADMIN_TOKEN", "from-variable").args(["--admin-token", "from-flag"]);
    let (_process, http) = start_and_find(&mut command).await;

    for overridden in ["from-file", "from-variable"] {
        http.with_token(overridden).get("/v1/topics").await.refused(401, "unauthorized");
    }
    let http = http.with_token("from-flag");
    let brokers = http.get("/v1/registry/brokers").await.ok();
    assert_eq!(brokers["brokers"][0]["url"], "http://variable.example");
    Topic::new(&http, "orders").post(json!({"body": 1})).await.refused(404, "not_found");
    assert!(folder.path().join("from-file.db").is_file());
}

async fn manifests_are_applied_at_each_start(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let manifests = workspace_root().join("examples/quickstart");
    let mut broker = Broker::on(&database).flag("--manifests", manifests).start().await;
    let (topic, group) =
        (Topic::new(broker.http(), "orders"), Group::new(broker.http(), "billing"));
    let spec = topic.get().await.ok();
    assert_eq!((&spec["partitions"], &spec["archive"]["retention"]), (&json!(4), &json!("1d")));
    assert_eq!(group.get().await.ok()["retry"]["maxAttempts"], 5);

    topic.publish(keyed("a1")).await;
    topic.put(json!({"partitions": 4})).await.ok();
    broker.restart().await;
    assert_eq!(topic.get().await.ok(), spec);
    assert_eq!(words(&group.take(1).await), "a1");
}

#[tokio::test]
async fn listening_beyond_loopback_needs_a_token() {
    // The database cannot be opened, so not even a broker that lacks this guard would serve.
    for address in ["0.0.0.0:0", "[::]:0"] {
        let flags = ["--listen", address, "--database", "sqlite:///dev/null/rowmq.db"];
        assert_refusal_mentions(&flags, "--admin-token").await;
        assert_refusal_mentions(&[&flags[..], &["--admin-token", ""]].concat(), "token").await;
    }
}

#[tokio::test]
async fn a_file_and_a_port_serve_one_broker() {
    let rig = Rig::start(Dialect::Sqlite).await;
    let address = rig.broker.url().trim_start_matches("http://");
    assert_refusal_mentions(&["--database", rig.database.url()], "broker").await;
    assert_refusal_mentions(&["--listen", address], address).await;
    rig.topic("orders").publish(numbered(0..1)).await;
}

#[tokio::test]
async fn a_bad_file_is_named() {
    let folder = temp_dir();
    let write = |name: &str, content: &str| {
        fs::write(folder.path().join(name), content).unwrap();
        folder.path().join(name).display().to_string()
    };
    assert_refusal_mentions(&["--config", "missing.yaml"], "missing.yaml").await;
    assert_refusal_mentions(&["--manifests", "missing.yaml"], "missing.yaml").await;
    assert_refusal_mentions(&["--config", &write("typo.yaml", "databse: x")], "databse").await;

    let topic = "{apiVersion: rowmq.io/v1alpha1, kind: Topic, metadata: {name: t}, \
                 spec: {partitions: 0}}";
    assert_refusal_mentions(&["--manifests", &write("topic.yaml", topic)], "partitions").await;

    let notes = "Not a database. ".repeat(100);
    let file = write("notes.txt", &notes);
    assert_refusal_mentions(&["--database", &format!("sqlite://{file}")], "notes.txt").await;
    assert_eq!(fs::read_to_string(file).unwrap(), notes);
}

#[tokio::test]
async fn a_bad_database_url_is_one_line_without_the_password() {
    let closed = Port::reserve();
    for url in [
        format!("postgres://me:hunter2@{closed}/db"),
        format!("mysql://me:hunter2@{closed}/db"),
        format!("postgres://me@{closed}/db?password=hunter2"),
        format!("oracle://me:hunter2@{closed}/db"),
        format!("me:hunter2@{closed}"),
        "postgres://me:hunter2@127.0.0.1:port/db".to_owned(),
    ] {
        let said = refusal(&["--database", &url]).await;
        let helpful = said.contains(&closed.to_string()) || said.contains("database URL");
        assert!(helpful && !said.contains("hunter2"), "{url}: {said}");
    }
}

async fn a_wrong_database_is_one_line_without_the_password(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let mut url = Url::parse(database.url()).unwrap();
    url.set_path("rowmq_missing");
    let said = refusal(&["--database", url.as_str()]).await;
    assert!(said.contains("rowmq_missing") && !said.contains(database.password()), "{said}");

    let mut url = Url::parse(database.url()).unwrap();
    url.set_password(Some("hunter2")).unwrap();
    let said = refusal(&["--database", url.as_str()]).await;
    assert!(said.contains("password") && !said.contains("hunter2"), "{said}");
}

#[tokio::test]
#[ignore = "needs MariaDB; use tests/run"]
async fn an_old_server_is_refused() {
    let database = Database::private_with(Dialect::MariaDb, &["--version=10.1.48-MariaDB"]).await;
    assert_refusal_mentions(&["--database", database.url()], "10.1.48").await;
}

async fn the_tables_of_a_newer_broker_are_refused(dialect: Dialect) {
    let mut rig = Rig::start(dialect).await;
    rig.broker.terminate().await;
    // One of these is the schema's version.
    let upgrade = "UPDATE rowmq_counters SET value = value + 1";
    rig.database.connect().await.execute(upgrade).await;
    assert_refusal_mentions(&["--database", rig.database.url()], "upgrade").await;
}
