//! TLS, the age of connections, and the load that a broker reports.

use std::{fs, net::Ipv4Addr, path::Path, process::Command, time::Duration};

use rowmq_client::Client;
use rowmq_tests::{
    Broker, Database, Dialect, Http, Port, Process, eventually, eventually_some, on_each_database,
    rowmq, run, temp_dir,
};
use serde_json::json;

use crate::rig::*;

on_each_database!(
    a_broker_reports_its_load_and_the_connection_budget,
    dropped_tables_are_created_again
);

const HOST: &str = "rowmq.shop.svc";

/// Writes `NAME.key`, and a self-signed `NAME.crt` for [`HOST`].
async fn certify(folder: &Path, name: &str) {
    let arguments = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
         -addext subjectAltName=DNS:{HOST} -addext basicConstraints=critical,CA:FALSE \
         -keyout {name}.key -out {name}.crt"
    );
    let mut openssl = Command::new("openssl");
    openssl.args(arguments.split(' ')).current_dir(folder);
    run(openssl).await;
}

#[tokio::test]
async fn with_a_certificate_only_clients_that_trust_it_are_served() {
    let (folder, port) = (temp_dir(), Port::reserve());
    certify(folder.path(), "own").await;
    certify(folder.path(), "other").await;
    let serve = |key: &str| {
        let mut command = rowmq();
        command.args(["serve", "--admin-token", "t", "--listen", &port.to_string()]);
        command.args(["--tls-cert", "own.crt", "--tls-key", key]).current_dir(folder.path());
        Process::spawn("broker", &mut command)
    };
    let client = |scheme: &str, trusted: &str| {
        let url = format!("{scheme}://{}", port.to_string().replace("127.0.0.1", HOST));
        let builder = Client::builder([url]).token("t").retry_for(Duration::ZERO);
        let pem = fs::read(folder.path().join(trusted)).unwrap();
        builder.resolve(HOST, Ipv4Addr::LOCALHOST.into()).root_certificate(pem).build().unwrap()
    };

    let mut mismatched = serve("other.key");
    assert_eq!(
        eventually_some("the start to fail", async || mismatched.status()).await.code(),
        Some(1)
    );
    assert!(mismatched.log().starts_with("error: --tls-key does not fit --tls-cert"));

    let (_broker, trusting) = (serve("own.key"), client("https", "own.crt"));
    eventually("the broker to serve", async || trusting.ready().await.is_ok()).await;
    trusting.publish("orders", "secret").await.unwrap();
    assert!(client("https", "other.crt").ready().await.is_err());
    assert!(client("http", "own.crt").ready().await.is_err());
}

#[tokio::test]
async fn an_old_connection_ends_with_its_next_answer() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).flag("--max-connection-age", "300ms").start().await;
    let closes = async || {
        let answer = broker.http().post("/v1/topics/orders/messages", json!({"body": 1})).await;
        answer.ok();
        answer.header("connection") == Some("close")
    };
    eventually("a connection to be closed", closes).await;
    eventually("a new connection to be kept", async || !closes().await).await;
}

async fn a_broker_reports_its_load_and_the_connection_budget(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let load = eventually_some("a load report", async || {
        rig.topic("orders").publish(numbered(0..200)).await;
        rig.http().get("/v1/registry/brokers").await.ok()["brokers"][0].get("load").cloned()
    })
    .await;
    assert!(integer(&load["cpuMillis"]) > 0 && load["databaseBound"].is_boolean(), "{load}");
    let query = match dialect {
        Dialect::Sqlite => {
            return assert_eq!(
                (&load["connections"], load.get("maxConnections")),
                (&json!(3), None)
            );
        }
        Dialect::Postgres => "SELECT current_setting('max_connections')::bigint - 3",
        _ => "SELECT CAST(@@max_connections AS SIGNED)",
    };
    let limit = rig.database.connect().await.number(query).await;
    assert_eq!((&load["connections"], &load["maxConnections"]), (&json!(8), &json!(limit)));
}

#[tokio::test]
async fn only_an_admin_learns_the_busiest_topic() {
    let database = Database::migrated(Dialect::Sqlite).await;
    let broker = Broker::on(&database).token("a-token-for-the-admin").start().await;
    let admin = broker.http();
    admin.put("/v1/topics/orders", json!({"partitions": 3})).await.ok();
    admin.put("/v1/topics/other", json!({})).await.ok();
    let issued = admin.put("/v1/tokens/app", json!({"publish": ["other"]})).await.ok();
    let app = Http::new(broker.url()).with_token(text(&issued["token"]));
    let info = async |http: &Http| http.get("/v1/registry/brokers").await.ok()["brokers"][0].take();
    let (busiest, for_app) = eventually_some("one report, as both get it", async || {
        app.post("/v1/topics/other/messages", json!({"body": 1})).await.ok();
        for _ in 0..9 {
            admin.post("/v1/topics/orders/messages", json!({"body": 1})).await.ok();
        }
        let (for_admin, for_app) = (info(admin).await, info(&app).await);
        let busiest = for_admin.get("busiestTopic")?.clone();
        (for_admin["lastSeenAt"] == for_app["lastSeenAt"]).then_some((busiest, for_app))
    })
    .await;
    assert_eq!((&busiest["name"], &busiest["partitions"]), (&json!("orders"), &json!(3)));
    assert!((51..100).contains(&integer(&busiest["workPercent"])), "{busiest}");
    assert!(for_app["load"].is_object() && for_app.get("busiestTopic").is_none(), "{for_app}");
}

async fn dropped_tables_are_created_again(dialect: Dialect) {
    let (rig, topic, _) = Rig::with_group(dialect, json!({})).await;
    topic.publish(numbered(0..3)).await;
    let mut session = rig.database.connect().await;
    for table in tables().into_iter().chain(["rowmq_counters".into()]) {
        session.execute(&format!("DROP TABLE {table}")).await;
    }

    eventually("the topic to be gone", async || topic.get().await.status == 404).await;
    // MySQL shows each table as soon as it is made, before the others are.
    eventually("the broker is ready", async || rig.http().is_up("/readyz").await).await;
    let (topic, group) = rig.declare(json!({}), json!({})).await;
    topic.publish(numbered(3..5)).await;
    assert_eq!(numbers(&group.take(2).await), [3, 4]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer; use tests/run"]
async fn a_pooler_is_noticed_and_a_server_is_not_taken_for_one() {
    let (direct, pooled) =
        tokio::join!(Database::new(Dialect::Postgres), Database::behind_pgbouncer());
    for (database, is_pooled) in [(direct, false), (pooled, true)] {
        let rig = Rig::on(database).await;
        assert_eq!(rig.broker.log().contains("behind a pooler"), is_pooled);
    }
}
