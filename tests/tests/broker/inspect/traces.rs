use rowmq_tests::{Broker, Database, Dialect, eventually_eq, on_each_database};
use serde_json::{Value, json};

use super::{Admin, plain};
use crate::rig::*;

on_each_database!(
    a_trace_has_every_attempt_of_every_group,
    a_trace_names_the_publisher_and_is_the_admins_alone,
    an_id_finds_a_message_that_was_delayed,
    an_id_finds_a_half_message_before_and_after_its_commit,
    a_dead_letter_is_found_after_the_log_has_let_it_go,
);

async fn a_trace_has_every_attempt_of_every_group(dialect: Dialect) {
    let (rig, topic, billing) = Rig::with_group(dialect, json!({})).await;
    let audit =
        rig.add_group("audit", json!({"timeout": "1ms", "retry": {"maxAttempts": 1}})).await;
    let ids = topic.publish(plain("a")).await;
    let take = async |consumer| billing.take_with(1, json!({"consumer": consumer})).await;
    billing.nack(&take("one").await, json!({"reason": "declined \u{0}😀", "delay": "0s"})).await;
    billing.release(&take("two").await).await;
    billing.let_lapse(&take("one").await).await;
    assert!(billing.settle("ack", &take("two").await, json!({"note": "charged"})).await.is_empty());
    audit.take(1).await;
    eventually_eq("dead", 1, async || audit.counts().await.dead).await;

    let message = Admin(rig.http()).get(&ids[0]).await.ok();
    let mut attempts = list(message["trace"].clone(), "attempts");
    attempts.sort_by_key(|attempt| attempt["group"] == "audit");
    for attempt in &mut attempts {
        let fields = attempt.as_object_mut().unwrap();
        let [started, ended] =
            ["startedAt", "endedAt"].map(|name| time(&fields.remove(name).unwrap()));
        assert!(time(&message["publishedAt"]) <= started && started <= ended);
    }
    let expected = json!([
        {"group": "billing", "consumer": "one", "attempt": 1, "outcome": "nacked", "note": "declined \u{0}😀"},
        {"group": "billing", "consumer": "two", "attempt": 2, "outcome": "released"},
        {"group": "billing", "consumer": "one", "attempt": 2, "outcome": "lapsed"},
        {"group": "billing", "consumer": "two", "attempt": 3, "outcome": "acked", "note": "charged"},
        {"group": "audit", "attempt": 1, "outcome": "timedOut"},
    ]);
    assert_eq!(Value::from(attempts), expected);
    assert_eq!(texts(&list(message, "groups"), "status"), ["dead", "done"]);
}

async fn a_trace_names_the_publisher_and_is_the_admins_alone(dialect: Dialect) {
    let database = Database::migrated(dialect).await;
    let broker = Broker::on(&database).token("admin").start().await;
    let issue = async |name: &str, topic: &str| {
        let issued =
            broker.http().put(&format!("/v1/tokens/{name}"), json!({"publish": [topic]})).await;
        broker.http().with_token(text(&issued.ok()["token"])).with_header("rowmq-client", "pod-7")
    };
    let (shop, stranger) = (issue("shop", "orders").await, issue("stranger", "other").await);
    let ids = Topic::new(&shop, "orders").publish([json!({"body": 1, "delay": "1h"})]).await;
    let admin = Admin(broker.http());
    let trace = &admin.get(&ids[0]).await.ok()["trace"];
    assert_eq!(trace["publishedBy"], json!({"token": "shop", "client": "pod-7"}));

    Admin(&shop).get(&ids[0]).await.refused(403, "forbidden");
    shop.get("/v1/messages").await.refused(403, "forbidden");
    shop.post("/v1/messages/delete", json!({"ids": ids})).await.refused(403, "forbidden");
    let cancel = format!("/v1/messages/{}/cancel", ids[0]);
    stranger.post(&cancel, json!({})).await.refused(403, "forbidden");
    shop.post(&cancel, json!({})).await.assert_status(204);
    admin.get(&ids[0]).await.refused(404, "not_found");
}

async fn an_id_finds_a_message_that_was_delayed(dialect: Dialect) {
    let (rig, topic, group) = Rig::with_group(dialect, json!({})).await;
    let delayed = |body| json!({"body": body, "delay": "1h"});
    let ids = [topic.publish([delayed("a")]).await, topic.publish([delayed("b")]).await].concat();
    let admin = Admin(rig.http());
    assert_eq!(admin.status(&ids[1]).await, "delayed");

    assert_eq!(admin.act("retry", "topic=orders", json!({})).await, 2);
    group.consume(2).await;
    for (id, body) in ids.iter().zip(["a", "b"]) {
        let message = admin.get(id).await.ok();
        assert_eq!([&message["body"], &message["status"]], [body, "done"]);
        assert_eq!(message["trace"]["changes"][0]["action"], "retry");
    }
}

async fn a_dead_letter_is_found_after_the_log_has_let_it_go(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let (topic, group) = rig.declare(json!({"archive": {"retention": "0s"}}), json!({})).await;
    let (ids, admin) = (topic.publish(keyed("a1 b1")).await, Admin(rig.http()));
    let held = group.take(2).await;
    group.nack(&pick(&held, "a1"), json!({"dead": true})).await;
    group.ack(&pick(&held, "b1")).await;
    eventually_eq("the acked message", 404, async || admin.get(&ids[1]).await.status).await;

    assert_eq!(admin.find("").await, "a1");
    assert_eq!(admin.find("key=a").await, "a1");
    admin.patch(&ids[0], json!({"body": "a2"})).await.ok();
    assert_eq!(admin.act("retry", "group=billing&status=dead", json!({})).await, 1);
    assert_eq!(admin.find("status=ready").await, "a2");
    assert_eq!(words(&group.consume(1).await), "a2");
    group.assert_drained().await;
}

async fn an_id_finds_a_half_message_before_and_after_its_commit(dialect: Dialect) {
    let (rig, topic, _) = Rig::with_group(dialect, json!({})).await;
    let messages =
        ["orders", "refunds", "orders"].map(|topic| json!({"topic": topic, "body": topic}));
    let prepared = rig
        .http()
        .post("/v1/transactions", json!({"producer": "shop", "messages": messages}))
        .await
        .ok();
    let (admin, id) = (Admin(rig.http()), text(&prepared["ids"][2]));
    assert_eq!(admin.status(id).await, "prepared");
    rig.http().delete(&format!("/v1/messages/{id}")).await.refused(409, "conflict");

    topic.publish(plain("earlier")).await;
    rig.http()
        .post(&format!("/v1/transactions/{}/commit", text(&prepared["id"])), json!({}))
        .await
        .ok();
    let found = admin.get(id).await.ok();
    assert_eq!((&found["status"], &found["offset"]), (&json!("ready"), &json!(2)));
}
