//! The command line with serial and broadcast groups, a message's limits, and seeking.

use std::time::Duration;

use nix::sys::signal::Signal;
use rowmq_api::{Nack, Span};
use rowmq_tests::{Process, eventually, eventually_eq};
use serde_json::{Value, json};

use crate::{
    fixture::{Fixture, texts},
    shell::{Shell, cells, words},
};

#[tokio::test]
async fn publishing_sets_a_messages_limits() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    shell.ok(&words("publish t stale --ttl 1ms")).await;
    tokio::time::sleep(Duration::from_millis(20)).await;
    let limits = "--max-attempts 1 --timeout 10m --lookup-key a --lookup-key b";
    shell.ok(&words(&format!("publish t once {limits}"))).await;
    shell.fails(&words("publish t x --timeout 0s"), "timeout: ").await;

    let [once] = &fixture.take().await[..] else { panic!("one of two has expired") };
    assert_eq!(
        (once.timeout, once.lookup_keys.join(" ")),
        (Some(Span::from_secs(600)), "a b".into())
    );
    fixture.client.nack("g", &Nack::new(vec![once.receipt.clone()])).await.unwrap();
    let table = shell.ok(&words("get stats g")).await;
    assert_eq!(cells(&table), [words("t 0 - 0 0 0 1 1 0s")]);
}

#[tokio::test]
async fn a_dedup_id_is_for_one_message() {
    let fixture = Fixture::new(json!({})).await;
    let (shell, publish) = (Shell::at(&fixture.broker), words("publish t once --dedup-id d"));
    assert_eq!(shell.ok(&publish).await, shell.ok(&publish).await);
    shell.fails(&words("publish t a b --dedup-id e"), "--dedup-id: ").await;
    shell.input("a\nb\n").fails(&words("publish t --dedup-id e"), "--dedup-id: ").await;
    assert_eq!(texts(&fixture.take().await), ["once"]);
}

#[tokio::test]
async fn a_serial_group_is_consumed_again_after_a_seek() {
    let fixture = Fixture::new(json!({"mode": "Serial"})).await;
    let shell = Shell::at(&fixture.broker);
    shell.ok(&words("publish t a b")).await;
    tokio::time::sleep(Duration::from_millis(20)).await;
    shell.ok(&words("publish t c")).await;
    assert_eq!(shell.ok(&words("consume g -n 2")).await, "a\nb\n");
    let last: Value = shell.ok(&words("consume g -n 1 -o json")).await.parse().unwrap();

    let time = last["publishedAt"].as_str().unwrap();
    for (to, expected) in [("earliest", "a\nb\nc\n"), (time, "c\n")] {
        let moved = shell.ok(&["seek", "g", to]).await;
        assert!(moved.starts_with(&format!("group/g moved to {to}\n")), "{moved}");
        assert_eq!(shell.ok(&words("consume g --idle 0s")).await, expected);
    }
    shell.ok(&words("publish t skipped")).await;
    shell.ok(&words("seek g latest")).await;
    assert_eq!(fixture.counts().await.backlog, 0);
    shell.fails(&words("seek g yesterday"), "earliest, latest or a time").await;
    shell.fails(&words("seek missing latest"), "group/missing").await;
}

#[tokio::test]
async fn a_broadcast_reaches_each_command_and_shows_them() {
    let subscriptions =
        json!([{"topic": "t", "broadcast": true}, {"topic": "u", "mode": "Serial"}]);
    let fixture = Fixture::new(json!({"subscriptions": subscriptions})).await;
    fixture.broker.http().put("/v1/topics/u", json!({"partitions": 3})).await.ok();
    let shell = Shell::at(&fixture.broker);
    let consumers = ["consume g --name all", "consume g --name some -t t"]
        .map(|line| Process::spawn(line, &mut shell.command(&words(line))));
    eventually("both have joined", async || {
        let table = shell.ok(&words("get stats g")).await;
        ["all", "some"]
            .iter()
            .all(|name| cells(&table).iter().any(|row| row[..3] == ["t", "0", name]))
    })
    .await;
    let table = shell.ok(&words("get consumers g")).await;
    assert_eq!(Vec::from_iter(cells(&table).iter().map(|row| row[2])), ["t:0;u:0-2", "t:0"]);
    let table = shell.ok(&words("get groups")).await;
    assert_eq!(cells(&table)[0][1..3], ["Parallel,Serial", "false,true"]);

    fixture.publish(["news"]).await;
    for mut consumer in consumers {
        eventually_eq("the output", "news\n", async || consumer.log()).await;
        consumer.signal(Signal::SIGTERM);
        assert!(consumer.wait().await.success());
    }
    assert!(fixture.consumer_names().await.is_empty());
}

#[tokio::test]
async fn applying_goes_by_what_is_in_force_for_each_subscription() {
    let fixture = Fixture::new(json!({"mode": "Serial"})).await;
    let with = |spec: &str| {
        let object = |kind, name| {
            format!("apiVersion: rowmq.io/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}}}\n")
        };
        let (topic, group) = (object("Topic", "new"), object("ConsumerGroup", "g"));
        Shell::at(&fixture.broker).input(format!("{topic}---\n{group}spec: {{{spec}}}"))
    };
    for (spec, expected) in [
        (
            "mode: Serial, subscriptions: [{topic: t, mode: Ordered}]",
            "subscriptions[0].mode: is fixed at Serial",
        ),
        (
            "mode: Serial, broadcast: true, subscriptions: [{topic: t}]",
            "g: broadcast: is fixed at false",
        ),
        ("subscriptions: [{topic: t}]", "g: mode: is fixed at Serial"),
        (
            "mode: Serial, subscriptions: [{topic: t, filter: 'a >'}]",
            "spec.subscriptions[0].filter: ",
        ),
    ] {
        with(spec).fails(&words("apply -f -"), expected).await;
    }
    assert_eq!(fixture.client.topics().await.unwrap().len(), 1);
    let moved = with("subscriptions: [{topic: t, mode: Serial}, {topic: new}]");
    assert_eq!(moved.ok(&words("apply -f -")).await, "topic/new created\ngroup/g configured\n");
}
