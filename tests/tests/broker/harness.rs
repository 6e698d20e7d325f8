//! The promises of the harness itself, on which the other tests' verdicts rest.

use std::{env, net::TcpListener, path::Path, process::Command};

use reqwest::Url;
use rowmq_tests::{
    Database, Dialect, Process, eventually, eventually_some, on_each_server, temp_dir,
};

on_each_server!(data_survives_a_crash_and_a_restore_of_the_server);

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
