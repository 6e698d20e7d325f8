//! The promises of the harness itself, on which the other tests' verdicts rest.

use std::{
    env,
    net::TcpListener,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};
use reqwest::Url;
use rowmq_tests::{
    Broker, Database, Dialect, PATIENCE, Process, eventually, eventually_some,
    on_each_database_with_tools, on_each_server, released_binary, temp_dir,
};
use serde_json::json;
use tokio::time::timeout;

on_each_database_with_tools!(the_clock_steps_both_ways_under_a_released_broker);
on_each_server!(
    data_survives_a_crash_and_a_restore_of_the_server,
    a_servers_timers_keep_their_length_after_a_step,
);

async fn data_survives_a_crash_and_a_restore_of_the_server(dialect: Dialect) {
    let mut original = Database::private(dialect).await;
    let fill = "CREATE TABLE numbers (n BIGINT); INSERT INTO numbers VALUES (7)";
    original.connect().await.execute(fill).await;
    original.stop();
    original.restart().await;

    let (copy, folder) = (Database::new(dialect).await, temp_dir());
    let backup = folder.path().join("backup");
    original.dump(&backup).await;
    copy.restore(&backup).await;
    assert_eq!(copy.connect().await.number("SELECT n FROM numbers").await, 7);
}

/// The last release shows the database's clock as it is, whatever later ones make of a step.
async fn the_clock_steps_both_ways_under_a_released_broker(dialect: Dialect) {
    let database = Database::with_clock(dialect).await;
    let broker = Broker::on(&database).released().start().await;
    assert_eq!(broker.process().program(), released_binary().canonicalize().unwrap());
    for offset in [86_400, -86_400, 0] {
        database.set_clock(offset);
        let earliest = Timestamp::now() + SignedDuration::from_secs(offset - 1);
        let ids = broker.http().post("/v1/topics/times/messages", json!({"body": 1})).await.ok();
        let latest = Timestamp::now() + SignedDuration::from_secs(offset + 1);
        let path = format!("/v1/messages/{}", ids["ids"][0].as_str().unwrap());
        let message = broker.http().get(&path).await.ok();
        let published: Timestamp = message["publishedAt"].as_str().unwrap().parse().unwrap();
        assert!((earliest..latest).contains(&published), "{offset}: {message}");
    }
}

/// Brokers rely on the server's timeouts to end lock waits and abandoned transactions.
async fn a_servers_timers_keep_their_length_after_a_step(dialect: Dialect) {
    let database = Database::with_clock(dialect).await;
    for offset in [86_400, -86_400] {
        database.set_clock(offset);
        let mut session = database.connect().await;
        let wait = if dialect == Dialect::Postgres {
            session.execute("SET statement_timeout = '1s'").await;
            "DO $$ BEGIN PERFORM pg_sleep(3600); EXCEPTION WHEN query_canceled THEN END $$"
        } else {
            "DO SLEEP(1)"
        };
        let started = Instant::now();
        assert!(timeout(PATIENCE, session.execute(wait)).await.is_ok(), "{offset}: no end");
        assert!(started.elapsed() > Duration::from_millis(900), "{offset}: an early end");
    }
}

/// Runs itself as a second process, which starts a server and waits to be killed.
#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn nothing_outlives_a_killed_test() {
    if env::var_os("ROWMQ_TEST_VICTIM").is_some() {
        let (database, folder) = (Database::private(Dialect::Postgres).await, temp_dir());
        eprintln!("started {} {}", database.url(), folder.path().parent().unwrap().display());
        return std::future::pending().await;
    }
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["nothing_outlives_a_killed_test", "--ignored", "--nocapture"]);
    let mut victim = Process::spawn("the victim", command.env("ROWMQ_TEST_VICTIM", "1"));
    let (url, folder) = eventually_some("its server runs", async || {
        victim.assert_running();
        let log = victim.log();
        let (url, folder) = log.split_once("started ")?.1.split_once('\n')?.0.split_once(' ')?;
        Some((Url::parse(url).unwrap(), folder.to_owned()))
    })
    .await;
    let port_is_free = || TcpListener::bind(("127.0.0.1", url.port().unwrap())).is_ok();
    assert!(Path::new(&folder).exists() && !port_is_free());

    victim.kill();
    eventually("its server has stopped", async || port_is_free()).await;
    eventually("its files are gone", async || !Path::new(&folder).exists()).await;
}
