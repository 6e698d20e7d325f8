//! Where a URL can say that the server is, and who logs in.

use std::fs;

use rowmq_tests::{Dialect, Proxy, on_each_server, output, temp_dir};
use serde_json::json;
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream, UnixListener},
};

use super::*;

on_each_server!(a_jdbc_url_with_the_login_in_its_options_works, a_socket_can_stand_for_the_host);

async fn a_jdbc_url_with_the_login_in_its_options_works(dialect: Dialect) {
    let database = Database::private(dialect).await;
    let (scheme, tuning) = match dialect {
        Dialect::Postgres => ("postgresql", "ApplicationName=mq&reWriteBatchedInserts=true"),
        _ => ("mysql", "useUnicode=true&characterEncoding=UTF-8&serverTimezone=Asia/Shanghai"),
    };
    let url = format!("{scheme}://{}/{}?user=rowmq", database.address(), name_of(&database));
    // The superuser needs no password here, so only a wrong one shows who logs in.
    refusal(&format!("{url}&password=wrong"), "rowmq").await;
    serve(&format!("jdbc:{url}&password={}&{tuning}", database.password())).await;
}

async fn a_socket_can_stand_for_the_host(dialect: Dialect) {
    let (database, folder) = (Database::private(dialect).await, temp_dir());
    let (socket, server) = (folder.path().join(".s.PGSQL.5432"), database.address());
    let listener = UnixListener::bind(&socket).unwrap();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let mut far = TcpStream::connect(server).await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut near, &mut far).await });
        }
    });
    let option = match dialect {
        Dialect::Postgres => format!("host={}", folder.path().display()),
        _ => format!("unix_socket={}", socket.display()),
    };
    serve(&with_options(&database, &option).replace(&server.to_string(), "")).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn the_primary_is_found_among_several_hosts_and_again_after_a_fail_over() {
    let (mut database, copy) =
        tokio::join!(Database::with_standby(), Database::private(Dialect::Postgres));
    let (name, mut session) = (name_of(&database).to_owned(), copy.connect().await);
    session.execute(&format!("CREATE DATABASE {name}")).await;
    session.execute(&format!("ALTER DATABASE {name} SET default_transaction_read_only = on")).await;
    let (silent, closed) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Port::reserve());
    let (primary, standby) =
        (Proxy::to(database.address()).await, Proxy::to(closed.address()).await);
    let (own, url) = (
        database.address().to_string(),
        with_options(&database, "target_session_attrs=read-write"),
    );
    let on = |hosts: &[std::net::SocketAddr]| {
        url.replace(&own, &Vec::from_iter(hosts.iter().map(ToString::to_string)).join(","))
    };
    refusal(&on(&[closed.address(), copy.address()]), "the server is read-only").await;

    let hosts =
        [copy.address(), primary.address(), silent.local_addr().unwrap(), standby.address()];
    let broker = serve(&on(&hosts)).await;
    let (topic, group) = (Topic::new(&broker.http, "jobs"), Group::new(&broker.http, "workers"));
    topic.put(json!({"partitions": 1})).await.ok();
    group.put(json!({"subscriptions": [{"topic": "jobs"}]})).await.ok();
    topic.publish(numbered(0..1)).await;

    primary.aim_at(closed.address());
    database.fail_over();
    standby.aim_at(database.address());
    database.promote().await;
    let repeated = topic.with_idempotency_key("after");
    eventually("a publish works again", async || {
        repeated.post(json!({"body": 1})).await.status == 200
    })
    .await;
    assert_eq!(numbers(&group.consume(2).await), [0, 1]);
}

#[tokio::test]
async fn a_config_file_with_no_settings_is_refused() {
    let folder = temp_dir();
    for content in ["", "# nothing was rendered\n", "{}", "database:\nadminToken:\n"] {
        fs::write(folder.path().join("rowmq.yaml"), content).unwrap();
        let mut command = rowmq();
        // The database cannot be opened, so not even a broker that lacks this guard would serve.
        command.args(["serve", "--listen=127.0.0.1:0", "--database=sqlite:///dev/null/rowmq.db"]);
        command.current_dir(folder.path()).arg("--config=rowmq.yaml");
        let said = String::from_utf8(output(command).await.stderr).unwrap();
        assert_eq!(said, "error: --config rowmq.yaml: holds no settings\n");
    }
}
