//! `rowmq apply`, `get` and `delete`, and what all commands share.

use rowmq_api::{CLIENT_NAME, Mode, Nack};
use rowmq_tests::{Broker, Database, Dialect, Port, Relay, workspace_root};
use serde_json::{Value, json};

use crate::{
    fixture::Fixture,
    shell::{Shell, cells},
};

const APPLY_INPUT: &[&str] = &["apply", "-f", "-"];

fn quickstart() -> String {
    workspace_root().join("examples/quickstart").to_str().unwrap().to_owned()
}

fn topic(name: &str, spec: Value) -> String {
    let metadata = json!({"name": name});
    let kind = "Topic";
    json!({"apiVersion": "rowmq.io/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec})
        .to_string()
}

#[tokio::test]
async fn the_quickstart_is_applied_shown_and_deleted() {
    let fixture = Fixture::empty(Dialect::Sqlite).await;
    let (shell, folder) = (Shell::at(&fixture.broker), quickstart());
    let report =
        |did| format!("topic/orders {did}\ngroup/billing {did}\nBrokerCluster/rowmq skipped\n");
    assert_eq!(shell.ok(&["apply", "--dry-run", "-f", &folder]).await, report("created (dry run)"));
    assert_eq!(shell.ok(&["apply", "-f", &folder]).await, report("created"));
    assert_eq!(shell.ok(&["apply", "-f", &folder]).await, report("unchanged"));
    let group = fixture.client.get_group("billing").await.unwrap();
    assert_eq!((group.mode, group.retry.unwrap().max_attempts), (Mode::Ordered, 5));

    shell.ok(&["publish", "orders", "unconsumed"]).await;
    assert_eq!(
        cells(&shell.ok(&["get", "topics"]).await),
        [["orders", "4", "Hash", "3", "1d", "-", "-"]]
    );
    let groups = shell.ok(&["get", "groups"]).await;
    assert_eq!(cells(&groups), [["billing", "Ordered", "false", "false", "1", "0", "orders", "-"]]);
    assert_eq!(cells(&shell.ok(&["get", "stats", "billing"]).await).len(), 4);
    assert_eq!(cells(&shell.ok(&["get", "brokers"]).await).len(), 1);

    shell.fails(&["delete", "-f", &folder], "--force").await;
    let deleted = shell.ok(&["delete", "-f", &folder, "--force"]).await;
    assert_eq!(deleted, "topic/orders deleted\ngroup/billing deleted\n");
    shell.fails(&["get", "topic", "orders"], "orders").await;
    shell.fails(&["delete", "group", "billing"], "group/billing").await;
    assert_eq!(shell.ok(&["delete", "group", "billing", "--ignore-not-found"]).await, "");
}

#[tokio::test]
async fn what_get_prints_can_be_applied() {
    let fixture = Fixture::new(json!({"maxInFlight": 7})).await;
    fixture.set_topic(json!({"owner": "no", "description": "a: b\n# \"c\""})).await;
    let shell = Shell::at(&fixture.broker);
    for (what, expected) in [
        (["topics", "--output", "yaml"], "topic/t unchanged\n"),
        (["topic", "t", "-ojson"], "topic/t unchanged\n"),
        (["groups", "--output", "json"], "group/g unchanged\n"),
        (["group", "g", "-oyaml"], "group/g unchanged\n"),
    ] {
        let printed = shell.ok(&[&["get"], &what[..]].concat()).await;
        assert_eq!(shell.input(printed).ok(APPLY_INPUT).await, expected);
    }
    let changed = shell.input(topic("t", json!({"owner": "me"}))).ok(APPLY_INPUT).await;
    assert_eq!(changed, "topic/t configured\n");
    assert_eq!(fixture.client.get_topic("t").await.unwrap().owner.as_deref(), Some("me"));
}

#[tokio::test]
async fn one_fault_keeps_everything_from_being_applied() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    for (spec, expected) in [
        (json!({"partitons": 2}), "standard input: Topic/t: spec.partitons: is not a known field"),
        (json!({"archivePolicyRef": {"name": "p"}}), "Topic/t: spec.archivePolicyRef.name"),
        (json!({"partitions": 2}), "topic/t: partitions: is fixed at 1"),
    ] {
        shell
            .input(topic("good", json!({})) + &topic("t", spec))
            .fails(APPLY_INPUT, expected)
            .await;
    }
    shell.fails(&["apply", "-f", &quickstart(), "-f", "missing.yaml"], "missing.yaml: ").await;
    assert_eq!(fixture.client.topics().await.unwrap().len(), 1);
}

#[tokio::test]
async fn dead_letters_are_shown_as_text_and_replayed() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    shell.ok(&["publish", "t", "--format", "json", r#"{"n": 1}"#, r#"{"n": 2}"#]).await;
    let held = fixture.take().await;
    let mut nack = Nack::new(held.iter().map(|one| one.receipt.clone()).collect());
    (nack.dead, nack.reason) = (true, Some("a\n\u{1b}[2J".to_owned()));
    fixture.client.nack("g", &nack).await.unwrap();

    let (table, _) = shell.notes(&["get", "dead-letters", "g", "--limit", "1"]).await;
    let [row] = &cells(&table)[..] else { panic!("{table}") };
    assert_eq!(row.last(), Some(&r"a\n\u{1b}[2J"));
    assert!(shell.ok(&["get", "dead-letters", "g", "-o", "yaml"]).await.contains("n: 2"));
    assert_eq!(shell.ok(&["replay", "g", row[0]]).await, "1 replayed\n");
    assert_eq!(shell.ok(&["replay", "g", "--all"]).await, "1 replayed\n");
    assert_eq!(fixture.take().await.len(), 2);
}

#[tokio::test]
async fn the_url_and_the_token_come_from_flags_or_the_environment() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).token("the-right-token").start().await;
    let (shell, closed) = (Shell::at(&broker), Port::reserve());
    shell.fails(&["get", "topics"], "token").await;
    shell.ok(&["get", "topics", "--token", "the-right-token"]).await;

    let shell = shell.env("ROWMQ_TOKEN", "the-right-token");
    shell.ok(&["get", "topics"]).await;
    assert!(!shell.ok(&["get", "--help"]).await.contains("the-right-token"));
    let lost = shell.env("ROWMQ_URL", &format!("http://{closed}"));
    lost.fails(&["get", "topics", "--retry-for", "0s"], &format!("cannot reach http://{closed}"))
        .await;
    lost.ok(&["get", "topics", "--url", broker.url()]).await;
}

#[tokio::test]
async fn a_loopback_url_does_not_go_through_a_proxy() {
    let fixture = Fixture::empty(Dialect::Sqlite).await;
    let proxy = Relay::to(fixture.broker.url()).await;
    let shell = Shell::at(&fixture.broker).env("NO_PROXY", "").env("no_proxy", "");
    shell.env("HTTP_PROXY", &proxy.url).env("ALL_PROXY", &proxy.url).ok(&["get", "topics"]).await;
    assert_eq!(proxy.count(""), 0);
}

#[tokio::test]
async fn a_command_gives_its_name_for_traces() {
    let fixture = Fixture::empty(Dialect::Sqlite).await;
    let relay = Relay::to(fixture.broker.url()).await;
    Shell::at(&fixture.broker).ok(&["publish", "t", "x", "--url", &relay.url]).await;
    assert_eq!(relay.header(CLIENT_NAME).as_deref(), Some("rowmq-cli"));
}

#[tokio::test]
async fn a_mistake_in_the_arguments_is_one_line() {
    let fixture = Fixture::empty(Dialect::Sqlite).await;
    let shell = Shell::at(&fixture.broker);
    shell.fails(&["aply"], "apply").await;
    shell.fails(&["apply"], "--filename").await;
    shell.fails(&["delete", "topic"], "NAME").await;
    shell.fails(&["publish", "a/b", "x"], "is not a name").await;
    shell.fails(&["publish", "t", "x", "--delay", "5"], "is not a duration").await;
    shell.fails(&["get", "topics", "--url", "localhost"], "has no scheme").await;
    shell.fails(&["bench", "--size", "1"], "--size").await;
}

#[tokio::test]
async fn a_token_is_issued_once_listed_and_revoked() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).token("admin").start().await;
    let shell = Shell::at(&broker);
    let admin = async |words: &str| {
        shell.ok(&Vec::from_iter(words.split(' ').chain(["--token", "admin"]))).await
    };
    let secret = admin("token shop --publish mail").await;
    assert_eq!(admin("token shop --publish mail,orders --consume billing").await, "");
    assert_eq!(
        cells(&admin("get tokens").await),
        [["shop", "mail,orders", "billing", "false", "-"]]
    );

    let http = broker.http().with_token(secret.trim());
    http.post("/v1/topics/orders/messages", json!({"body": 1})).await.ok();
    assert_eq!(admin("delete token shop").await, "token/shop deleted\n");
    http.get("/v1/topics/orders").await.refused(401, "unauthorized");
}

#[tokio::test]
async fn only_force_applies_a_move_that_takes_a_topic_from_its_group() {
    let fixture = Fixture::new(json!({"application": "shop"})).await;
    fixture.set_topic(json!({"application": "shop"})).await;
    let shell = Shell::at(&fixture.broker);
    shell.ok(&["publish", "t", "unconsumed"]).await;
    let shell = shell.input(topic("t", json!({"application": "bank"})));
    let application = async || fixture.client.get_topic("t").await.unwrap().application.unwrap();

    shell.fails(APPLY_INPUT, "--force").await;
    assert_eq!(application().await.as_str(), "shop");
    assert_eq!(shell.ok(&["apply", "-f", "-", "--force"]).await, "topic/t configured\n");
    assert_eq!(application().await.as_str(), "bank");
    assert_eq!(fixture.client.get_group("g").await.unwrap().subscriptions, []);
}
