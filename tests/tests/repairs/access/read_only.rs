//! Viewers and tokens with `read`. The suite `protocols` calls every route with both.

use rowmq_tests::{Database, eventually_some, on_each_database, on_each_server};

use super::*;

on_each_database!(a_reader_is_kept_to_its_applications_and_a_change_holds_at_once);
on_each_server!(read_only_access_waits_for_the_brokers_that_cannot_read_it);

async fn names(http: &Http, kind: &str) -> Vec<String> {
    texts(&list(http.get(&format!("/v1/{kind}")).await.ok(), kind), "name")
}

async fn a_reader_is_kept_to_its_applications_and_a_change_holds_at_once(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let second = second_broker(&rig, dialect).await;
    let other = second.as_ref().unwrap_or(&rig.broker);
    for topic in ["orders", "payments"] {
        let prepare = json!({"producer": topic, "messages": [{"topic": topic, "body": 1}]});
        rig.http().post("/v1/transactions", prepare).await.ok();
    }

    // A member can make a read token only within an application of theirs.
    let ann = session(&rig.broker, "ann", PASSWORD, &rig.broker).await;
    for spec in [json!({"read": true}), json!({"read": true, "application": "bank"})] {
        ann.put("/v1/tokens/shop", spec).await.refused(403, "forbidden");
    }
    let token = issue(&ann, "shop", json!({"read": true, "application": "shop"}), other).await;
    ann.put("/v1/tokens/shop", json!({"read": true})).await.refused(403, "forbidden");

    // The session that ann has as a member goes on as that of a viewer.
    let viewer = session(&rig.broker, "ann", PASSWORD, other).await;
    rig.http().put("/v1/users/ann", json!({"role": "Viewer", "applications": ["shop"]})).await.ok();
    let of_the_bank = [
        "/metrics",
        "/v1/topics/payments",
        "/v1/topics/payments/manager",
        "/v1/groups/ledger",
        "/v1/groups/ledger/stats",
        "/v1/registry/groups/ledger/consumers",
        "/v1/registry/producers?topic=payments",
        "/v1/report?group=ledger",
    ];
    for reader in [&token, &viewer] {
        assert_eq!(names(reader, "topics").await, ["orders"]);
        assert_eq!(names(reader, "groups").await, ["billing"]);
        let undecided = list(reader.get("/v1/transactions").await.ok(), "transactions");
        assert_eq!(texts(&undecided, "producer"), ["orders"]);
        Group::new(reader, "billing").stats().await;
        Topic::new(reader, "orders").post(json!({"body": 1})).await.refused(403, "forbidden");
        for path in of_the_bank.into_iter().chain(["/v1/topics/none", "/v1/applications/bank"]) {
            reader.get(path).await.refused(403, "forbidden");
        }
    }

    rig.http().put("/v1/users/ann", json!({"role": "Viewer"})).await.ok();
    rig.http().put("/v1/tokens/shop", json!({"read": true})).await.ok();
    for reader in [&token, &viewer] {
        assert_eq!(names(reader, "topics").await, ["orders", "payments"]);
        for path in of_the_bank {
            reader.get(path).await.assert_status(200);
        }
    }
    rig.http().put("/v1/tokens/shop", json!({})).await.ok();
    token.get("/metrics").await.refused(403, "forbidden");
    let change = json!({"current": PASSWORD, "new": "another passphrase"});
    viewer.put("/v1/password", change).await.assert_status(204);
}

#[tokio::test]
async fn a_reader_sees_which_message_blocks_but_not_its_key() {
    let rig = two_applications(Dialect::Sqlite).await;
    let group =
        rig.add_group("ordered", json!({"mode": "Ordered", "alerts": {"blockedFor": "1s"}})).await;
    let ids = rig.topic("orders").publish([json!({"body": 1, "key": "private-key"})]).await;
    group.nack(&group.take(1).await, json!({"delay": "1h"})).await;
    let alerts = eventually_some("the alert opens", async || {
        list(rig.http().get("/v1/alerts").await.ok(), "alerts").pop()
    });
    assert!(text(&alerts.await["summary"]).contains("private-key"));

    let reader = issue(rig.http(), "reader", json!({"read": true}), &rig.broker).await;
    for path in ["/v1/alerts", "/v1/groups/ordered/stats"] {
        let shown = reader.get(path).await.ok().to_string();
        assert!(shown.contains(&ids[0]) && !shown.contains("private-key"), "{shown}");
    }
    let spec = json!({"read": true, "consume": ["ordered"]});
    let consumer = issue(rig.http(), "consumer", spec, &rig.broker).await;
    assert!(Group::new(&consumer, "ordered").stats().await.to_string().contains("private-key"));
}

async fn read_only_access_waits_for_the_brokers_that_cannot_read_it(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let mut old = Broker::on(&database).released().start().await;
    let rig = Rig::on(database).await;
    let changes = [
        ("/v1/tokens/reader", json!({"read": true}), "read"),
        ("/v1/users/vera", json!({"role": "Viewer", "password": PASSWORD}), "role"),
    ];
    for (path, spec, field) in changes.clone() {
        assert_eq!(rig.http().put(path, spec).await.refused(409, "conflict")["field"], field);
    }
    rig.http().put("/v1/tokens/plain", json!({"read": false})).await.ok();
    assert_eq!(names(old.http(), "tokens").await, ["plain"]);
    old.terminate().await;
    for (path, spec, _) in changes {
        rig.http().put(path, spec).await.ok();
    }
}
