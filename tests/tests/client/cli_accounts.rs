//! The commands that match the console's pages.

use rowmq_tests::{Broker, Database, Dialect, Process, eventually};
use serde_json::{Value, json};

use crate::shell::{Shell, cells};

async fn admin_shell() -> (Database, Broker, Shell) {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).token("admin").start().await;
    broker.http().put("/v1/topics/orders", json!({"application": "shop"})).await.ok();
    let group = json!({"application": "shop", "subscriptions": [{"topic": "orders"}]});
    broker.http().put("/v1/groups/billing", group).await.ok();
    let shell = Shell::at(&broker).env("ROWMQ_TOKEN", "admin");
    (database, broker, shell)
}

#[tokio::test]
async fn a_member_logs_in_works_in_their_application_and_shows_in_the_audit_log() {
    let (_database, _broker, admin) = admin_shell().await;
    admin.ok(&["application", "shop", "--owner", "ops"]).await;
    admin.ok(&["publish", "payments", "secret"]).await;
    let typing = admin.input("first passphrase\r\n");
    let (_, notes) =
        typing.notes(&["user", "ann", "--applications", "shpo", "--password-stdin"]).await;
    assert!(notes.contains("application shpo is not declared"), "{notes}");
    typing.ok(&["user", "ann", "--applications", "shop", "--password-stdin"]).await;
    assert_eq!(cells(&admin.ok(&["get", "users"]).await), [["ann", "Member", "shop"]]);

    let ann = admin.env("ROWMQ_TOKEN", typing.ok(&["login", "ann"]).await.trim());
    assert_eq!(cells(&ann.ok(&["get", "applications"]).await), [["shop", "ops", "-"]]);
    ann.fails(&["tail", "payments"], "in no application of user ann").await;
    assert_eq!(ann.ok(&["pause", "billing"]).await, "group/billing paused\n");
    ann.input("first passphrase\nsecond passphrase\n").ok(&["password"]).await;
    ann.fails(&["resume", "billing"], "the session has ended").await;

    let log: Value =
        serde_yaml::from_str(&admin.ok(&["get", "audit", "billing", "-o", "yaml"]).await).unwrap();
    assert_eq!([&log[0]["by"], &log[0]["detail"]], ["user/ann", "paused: false → true"]);
    assert_eq!(admin.ok(&["delete", "user", "ann"]).await, "user/ann deleted\n");
}

#[tokio::test]
async fn tail_follows_a_topic_and_consumes_nothing() {
    let (_database, _broker, shell) = admin_shell().await;
    shell.ok(&["publish", "orders", "first", "second"]).await;
    let mut tail =
        Process::spawn("tail", &mut shell.command(&["tail", "orders", "-n", "1", "--count", "2"]));
    eventually("it has started", async || tail.log().contains("second")).await;
    shell.ok(&["publish", "orders", "--key", "k", "third\nline"]).await;
    assert!(tail.wait().await.success());
    let log = tail.log();
    let lines: Vec<_> = log.lines().filter_map(|line| line.splitn(3, ' ').nth(2)).collect();
    assert_eq!(lines, ["- - second", "k - third\\nline"]);
    let preview = shell.ok(&["seek", "billing", "latest", "--dry-run"]).await;
    assert!(preview.starts_with("the backlog would go from 3 to 0\n"), "{preview}");
}

#[tokio::test]
async fn dead_letters_are_listed_and_replayed_by_reason() {
    let (_database, broker, shell) = admin_shell().await;
    for reason in ["declined", "timeout"] {
        shell.ok(&["publish", "orders", "paid"]).await;
        let held = broker.http().post("/v1/groups/billing/receive", json!({})).await.ok();
        let nack =
            json!({"receipts": [held["messages"][0]["receipt"]], "dead": true, "reason": reason});
        broker.http().post("/v1/groups/billing/nack", nack).await.ok();
    }
    assert_eq!(shell.ok(&["replay", "billing", "--reason", "timeout"]).await, "1 replayed\n");
    assert_eq!(cells(&shell.ok(&["get", "reasons", "billing"]).await)[0][..2], ["declined", "1"]);
    assert!(
        shell
            .ok(&["messages", "search", "--status", "dead", "-o", "yaml"])
            .await
            .contains("reason: declined")
    );
}

#[tokio::test]
async fn completions_are_printed_for_a_shell() {
    let (_database, _broker, shell) = admin_shell().await;
    assert!(shell.ok(&["completions", "bash"]).await.contains("--dry-run"));
    assert!(shell.ok(&["completions", "zsh"]).await.starts_with("#compdef rowmq"));
}
