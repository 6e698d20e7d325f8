//! TLS to the broker and from it, with a private authority.

use std::{fs, os::unix::fs::symlink, path::Path, process::Output, time::Duration};

use rowmq_client::Client;
use rowmq_tests::{
    Authority, Broker, Database, Dialect, Http, Identity, Port, Process, eventually,
    on_each_server, output, rowmq, temp_dir,
};
use serde_json::json;

use crate::rig::*;

on_each_server!(a_database_is_verified_by_its_authority_and_its_name);

const LOOPBACK: &str = "IP:127.0.0.1";

async fn secured_rig(folder: &Path, authority: &Authority) -> Rig {
    let database = Database::new(Dialect::Sqlite).await;
    Rig { broker: Broker::on(&database).tls(folder, authority).start().await, database }
}

/// Whether a new connection gets a certificate from this authority.
async fn serves(broker: &Broker, authority: &Authority) -> bool {
    Http::trusting(broker.url(), &[authority]).is_up("/healthz").await
}

async fn wait_for_warning(broker: &Broker, words: &str) {
    let is_it = |line: &str| line.contains("keeping the old certificate") && line.contains(words);
    eventually("the broker warns", async || broker.log().lines().any(is_it)).await;
}

/// As the kubelet updates a Secret: the files are links through `..data`, which is replaced.
fn project(identity: &Identity, mount: &Path) {
    symlink(identity.folder(), mount.join("..data_tmp")).unwrap();
    fs::rename(mount.join("..data_tmp"), mount.join("..data")).unwrap();
}

#[tokio::test]
async fn a_swapped_secret_is_served_and_open_connections_stay() {
    let (old, new, mount) = (Authority::new().await, Authority::new().await, temp_dir());
    let (first, second) = (old.issue(LOOPBACK).await, new.issue(LOOPBACK).await);
    project(&first, mount.path());
    for name in ["tls.crt", "tls.key"] {
        symlink(Path::new("..data").join(name), mount.path().join(name)).unwrap();
    }
    let rig = secured_rig(mount.path(), &old).await;
    let (_, group) = rig.declare(json!({}), json!({})).await;
    let waiting = group.start_waiting("patient").await;

    project(&second, mount.path());
    eventually("the new certificate is served", async || serves(&rig.broker, &new).await).await;
    assert!(!serves(&rig.broker, &old).await);
    Topic::new(&Http::trusting(rig.broker.url(), &[&new]), "orders").publish(numbered(0..1)).await;
    assert_eq!(numbers(&list(waiting.await.unwrap().ok(), "messages")), [0]);
}

#[tokio::test]
async fn a_half_written_or_mismatched_pair_keeps_the_old_one() {
    let (old, new) = (Authority::new().await, Authority::new().await);
    let (files, renewed) = (old.issue(LOOPBACK).await, new.issue(LOOPBACK).await);
    let rig = secured_rig(files.folder(), &old).await;
    let chain = renewed.certificate() + &new.pem();

    for (written, words) in
        [(&chain[..chain.len() - 100], "not a whole certificate chain"), (&chain, "does not fit")]
    {
        fs::write(files.certificate_file(), written).unwrap();
        wait_for_warning(&rig.broker, words).await;
        assert!(serves(&rig.broker, &old).await);
    }
    fs::write(files.key_file(), renewed.key()).unwrap();
    eventually("the new certificate is served", async || serves(&rig.broker, &new).await).await;
}

/// The one line of a command that must fail.
#[track_caller]
fn failure(Output { status, stderr, .. }: Output) -> String {
    let said = String::from_utf8_lossy(&stderr).into_owned();
    assert_eq!(status.code(), Some(1), "{said}");
    said
}

#[tokio::test]
async fn the_client_and_the_command_line_trust_what_they_are_told_to() {
    let (authority, other) = (Authority::new().await, Authority::new().await);
    let identity = authority.issue(LOOPBACK).await;
    let rig = secured_rig(identity.folder(), &authority).await;
    let (_, group) = rig.declare(json!({}), json!({})).await;

    let client = |url: &str, trusted: &Authority| {
        let builder = Client::builder([url]).root_certificate(trusted.pem());
        builder.retry_for(Duration::ZERO).build().unwrap()
    };
    let (url, misnamed) = (rig.broker.url(), rig.broker.url().replace("127.0.0.1", "localhost"));
    client(url, &authority).publish("orders", "client").await.unwrap();
    for (url, trusted, words) in
        [(url, &other, "trust the authority"), (&misnamed, &authority, "not valid for name")]
    {
        let refusal = client(url, trusted).publish("orders", "never").await.unwrap_err();
        assert!(refusal.to_string().contains(words), "{refusal}");
    }

    let publish = async |variable: &str, value: &str| {
        let mut command = rowmq();
        command.args(["publish", "orders", variable, "--retry-for=0s", "--url", rig.broker.url()]);
        command.env(variable, value);
        output(command).await
    };
    let [file, key] = [authority.file(), identity.key_file()].map(|it| it.display().to_string());
    for (variable, value) in
        [("ROWMQ_CA", &file), ("ROWMQ_CA", &authority.pem()), ("SSL_CERT_FILE", &file)]
    {
        let outcome = publish(variable, value).await;
        assert!(outcome.status.success(), "{outcome:?}");
    }
    for (value, words) in [
        (other.pem().as_str(), "trust the authority"),
        ("missing.crt", "--ca: cannot read missing.crt"),
        (&key, "--ca: holds no certificate"),
    ] {
        let said = failure(publish("ROWMQ_CA", value).await);
        assert!(said.contains(words), "{said}");
    }
    assert_eq!(
        texts(&group.consume(4).await, "body"),
        ["client", "ROWMQ_CA", "ROWMQ_CA", "SSL_CERT_FILE"]
    );
    group.assert_drained().await;
}

#[tokio::test]
async fn a_mirror_trusts_each_remotes_own_authority() {
    let (authority, other) = (Authority::new().await, Authority::new().await);
    let identity = authority.issue(LOOPBACK).await;
    let far = secured_rig(identity.folder(), &authority).await;
    far.topic("orders").publish(numbered(0..2)).await;
    let remotes = [("right", &authority), ("wrong", &other)].map(|(name, trusted)| {
        let (url, ca) = (far.broker.url(), trusted.pem());
        json!({"name": name, "url": url, "ca": ca, "groupPrefix": name, "topics": ["*"]})
    });
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).flag("--remotes", json!(remotes).to_string()).start().await;
    let near = Rig { broker, database };

    let (_, group) = near.declare(json!({"mirror": {"remote": "right"}}), json!({})).await;
    assert_eq!(numbers(&group.consume(2).await), [0, 1]);
    near.topic("stray").put(json!({"mirror": {"remote": "wrong", "topic": "orders"}})).await.ok();
    eventually("it says why", async || near.broker.log().contains("trust the authority")).await;
    far.group("wrong.stray").get().await.assert_status(404);
}

/// Starts a broker, and gives its last words if it does not get to store a message.
async fn try_serving(url: &str, variables: &[(&str, &Path)]) -> Result<(), String> {
    let (port, mut serve) = (Port::reserve(), rowmq());
    serve.args(["serve", "--database", url, "--listen", &port.to_string()]);
    let mut broker = Process::spawn("the broker", serve.envs(variables.iter().copied()));
    let http = Http::new(format!("http://{port}"));
    eventually("it listens or ends", async || {
        broker.status().is_some() || broker.log().contains("listening")
    })
    .await;
    if broker.status().is_some() {
        return Err(broker.log());
    }
    Topic::new(&http, "orders").publish(numbered(0..1)).await;
    Ok(())
}

async fn a_database_is_verified_by_its_authority_and_its_name(dialect: Dialect) {
    let (authority, other) = (Authority::new().await, Authority::new().await);
    let database = Database::with_tls(dialect, &authority.issue(LOOPBACK).await).await;
    let (full, partial, option) = match dialect {
        Dialect::Postgres => ("sslmode=verify-full", "sslmode=verify-ca", "sslrootcert"),
        _ => ("ssl-mode=verify_identity", "ssl-mode=verify_ca", "ssl-ca"),
    };
    let (url, misnamed) = (database.url(), database.url().replace("127.0.0.1", "localhost"));
    let (right, wrong) = (authority.file(), other.file());
    let flag = |file| vec![("ROWMQ_DATABASE_CA", file)];

    for (url, variables) in [
        (format!("{url}?{full}&{option}={}", right.display()), vec![]),
        (url.to_owned(), flag(&*right)),
        (format!("{misnamed}?{partial}"), flag(&right)),
    ] {
        assert_eq!(try_serving(&url, &variables).await, Ok(()), "{url}");
    }

    let plain = Database::private(dialect).await;
    for (url, variables, words) in [
        (url.to_owned(), flag(&wrong), "the authority that signed"),
        (format!("{url}?{full}"), vec![], "the authority that signed"),
        (format!("{url}?{option}={}", wrong.display()), vec![], "the authority that signed"),
        (misnamed, flag(&right), "use a host name that is in the database's certificate"),
        (url.to_owned(), flag(Path::new("missing.crt")), "cannot read the authority missing.crt"),
        (plain.url().to_owned(), flag(&right), "server does not support TLS"),
    ] {
        let said = try_serving(&url, &variables).await.expect_err(words);
        assert!(said.contains(words) && !said.contains(database.password()), "{said}");
    }
}
