//! `rowmq bench`.

use nix::sys::signal::Signal;
use rowmq_api::Receive;
use rowmq_client::Client;
use rowmq_tests::{Broker, Database, Dialect, Process, eventually, eventually_some, on_sqlite};
use serde_json::Value;

use crate::{fixture::Fixture, shell::Shell};

on_sqlite!(the_benchmark_accounts_for_every_message_and_cleans_up);

async fn the_benchmark_accounts_for_every_message_and_cleans_up(dialect: Dialect) {
    let fixture = Fixture::empty(dialect).await;
    let shell = Shell::at(&fixture.broker);
    let report: Value = shell.ok(&["bench", "-n", "2050", "--json"]).await.parse().unwrap();
    assert_eq!([&report["count"], &report["size"], &report["batch"]], [2050, 256, 100]);
    assert!(report["messagesPerSecond"].as_f64().unwrap() > 0.0);
    assert!(report["endToEndMillis"]["p50"].as_f64() <= report["endToEndMillis"]["max"].as_f64());

    for options in [
        "-n 1000 --mode ordered --keys 30 --partitions 3 --fail 10",
        "-n 500 --merge --producers 50 --topics 3 --groups 2 --consumers 2",
        "-n 500 --backlog --delay 10ms --rate 5000",
        "-n 1000 --plain --batch 500 --topics 2 --fail 10",
    ] {
        let args: Vec<_> = ["bench"].into_iter().chain(options.split(' ')).collect();
        assert!(shell.ok(&args).await.contains("0 lost, 0 duplicated, 0 reordered"), "{options}");
    }
    assert_eq!(fixture.client.topics().await.unwrap(), []);
    assert_eq!(fixture.client.groups().await.unwrap(), []);
}

#[tokio::test]
async fn an_interrupted_benchmark_cleans_up() {
    let Fixture { client, broker, database: _database } = Fixture::empty(Dialect::Sqlite).await;
    let slow = ["bench", "--batch", "1", "--producers", "1", "--consumers", "1"];
    let mut bench = Process::spawn("bench", &mut Shell::at(&broker).command(&slow));
    eventually("it has begun", async || !client.groups().await.unwrap().is_empty()).await;
    bench.signal(Signal::SIGINT);
    assert_eq!((bench.wait().await.code(), &*bench.log()), (Some(1), "error: interrupted\n"));
    assert_eq!((client.topics().await.unwrap(), client.groups().await.unwrap()), (vec![], vec![]));
}

#[tokio::test]
async fn named_consumers_work_with_scoped_tokens_that_are_removed_afterwards() {
    const ADMIN: &str = "a-token-for-the-admin";
    let database = Database::migrated(Dialect::Sqlite).await;
    let broker = Broker::on(&database).token(ADMIN).start().await;
    let client = Client::builder([broker.url()]).token(ADMIN).build().unwrap();
    let shell = Shell::at(&broker).env("ROWMQ_TOKEN", ADMIN);
    let report = shell.ok(&["bench", "-n", "500", "--scoped", "--named"]).await;
    assert!(report.contains("0 lost, 0 duplicated, 0 reordered"), "{report}");
    assert_eq!(client.tokens().await.unwrap(), []);

    let args = "bench --plain --scoped --named --batch 1 --rate 10 --consumers 2";
    let mut bench = Process::spawn("bench", &mut shell.command(&Vec::from_iter(args.split(' '))));
    let producer = eventually_some("both consumers are registered", async || {
        let group = client.groups().await.unwrap().pop()?.name;
        let consumers = client.consumers(&group).await.unwrap();
        let token =
            client.tokens().await.unwrap().into_iter().find(|it| it.spec.consume.is_empty());
        token.filter(|_| consumers.len() == 2)
    })
    .await;
    // The admin's token would go on working.
    client.delete_token(&producer.name).await.unwrap();
    assert_eq!(bench.wait().await.code(), Some(1));
    assert!(bench.log().starts_with("error: publish: status 401"), "{}", bench.log());
    assert_eq!(client.tokens().await.unwrap(), []);
}

#[tokio::test]
async fn a_message_that_never_arrives_fails_the_run() {
    let Fixture { client, broker, database: _database } = Fixture::empty(Dialect::Sqlite).await;
    let args = "bench -n 50 --batch 1 --rate 10 --backlog --stall 5s";
    let mut command = Shell::at(&broker).command(&Vec::from_iter(args.split(' ')));
    let mut bench = Process::spawn("bench", &mut command);
    let (group, stolen) = eventually_some("another consumer gets a message", async || {
        let group = client.groups().await.unwrap().pop()?.name;
        let stolen = client.receive(&group, &Receive::default()).await.unwrap().messages.pop()?;
        Some((group, stolen))
    })
    .await;
    client.ack(&group, vec![stolen.receipt]).await.unwrap();
    assert_eq!(bench.wait().await.code(), Some(1));
    let log = bench.log();
    assert!(
        log.ends_with("error: the run has failed: 1 lost, 0 duplicated, 0 reordered\n"),
        "{log}"
    );
}
