//! The Rust client and the command line.

use rowmq_client::{
    Client, Code,
    api::{ApplicationSpec, Precondition},
};
use rowmq_tests::{output, temp_dir};

use super::*;

/// Runs a command, and returns all that it prints.
pub async fn rowmq(broker: &Broker, arguments: &[&str]) -> String {
    let mut command = rowmq_tests::rowmq();
    command.args(arguments).args(["--url", broker.url()]);
    let output = output(command).await;
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[tokio::test]
async fn the_client_writes_only_the_version_that_it_has_read() {
    let (rig, orders, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let (client, outdated) =
        (Client::new(rig.broker.url()).unwrap(), Some(Code::PreconditionFailed));
    let mut topic = client.versioned_topic("orders").await.unwrap();
    topic.spec.owner = Some("ann".into());
    let careful = client.expecting(topic.version);
    careful.put_topic("orders", &topic.spec).await.unwrap();
    assert_eq!(careful.put_topic("orders", &topic.spec).await.unwrap_err().code(), outdated);
    assert_eq!(careful.delete_topic("orders", true).await.unwrap_err().code(), outdated);

    let (create, spec) = (client.expecting(Precondition::Absent), ApplicationSpec::default());
    create.put_application("shop", &spec).await.unwrap();
    assert_eq!(create.put_application("shop", &spec).await.unwrap_err().code(), outdated);
    let version = client.versioned_application("shop").await.unwrap().version;
    client.expecting(version).delete_application("shop").await.unwrap();

    client.pause_group("billing").await.unwrap();
    assert!(client.stats("billing").await.unwrap().paused);
    client.resume_group("billing").await.unwrap();
    let confirmed =
        client.discarding_at_most(client.group_discards("billing").await.unwrap().total());
    orders.publish(numbered(0..1)).await;
    assert_eq!(confirmed.delete_group("billing", true).await.unwrap_err().code(), outdated);
    group.consume(1).await;
    confirmed.delete_group("billing", true).await.unwrap();
}

#[tokio::test]
async fn the_command_line_pauses_as_state_and_deletes_what_it_has_counted() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let run = async |line: &str| rowmq(&rig.broker, &Vec::from_iter(line.split(' '))).await;
    assert_eq!(run("pause billing").await, "group/billing paused\n");
    group.put(json!({"paused": false})).await.ok();
    assert_eq!(group.stats().await["paused"], true);
    assert_eq!(run("resume billing").await, "group/billing resumed\n");
    assert!(run("pause nobody").await.contains("there is no group nobody"));

    topic.publish(numbered(0..3)).await;
    let (folder, metadata) = (temp_dir(), json!({"name": "billing"}));
    let (file, spec) = (folder.path().join("billing.yaml"), subscribing(&["refunds"]));
    let manifest = json!({"apiVersion": "rowmq.io/v1alpha1", "kind": "ConsumerGroup", "metadata": metadata, "spec": spec});
    std::fs::write(&file, manifest.to_string()).unwrap();
    let said = rowmq(&rig.broker, &["apply", "-f", file.to_str().unwrap()]).await;
    assert!(said.contains("3 unconsumed") && said.ends_with("add --force\n"), "{said}");

    let said = run("delete topic orders").await;
    let has_row = said.lines().any(|it| it.split_whitespace().eq(["billing", "orders", "3", "0"]));
    assert!(has_row && said.ends_with("--force --discard 6\n"), "{said}");
    topic.publish(numbered(3..4)).await;
    let said = run("delete topic orders --force --discard 6").await;
    assert!(said.ends_with("--force --discard 8\n"), "{said}");
    assert_eq!(run("delete topic orders --force --discard 8").await, "topic/orders deleted\n");
}
