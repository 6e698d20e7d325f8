//! Access follows an object, and does not pass to another that has its name.

use rowmq_tests::{Database, on_each_database, temp_dir};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::*;

on_each_database!(
    another_application_that_reuses_a_name_shares_nothing,
    a_topic_that_moves_leaves_its_old_application
);

async fn issue(rig: &Rig, name: &str, spec: Value) -> Http {
    let issued = rig.http().put(&format!("/v1/tokens/{name}"), spec).await.ok();
    rig.http().with_token(text(&issued["token"]))
}

/// A token of `shop` for its topic and its group.
async fn shop_program(rig: &Rig) -> Http {
    let scope = json!({"application": "shop", "publish": ["orders"], "consume": ["billing"]});
    issue(rig, "shop", scope).await
}

fn of(application: &str) -> Value {
    json!({"application": application})
}

fn reading(application: &str, topic: &str) -> Value {
    json!({"application": application, "subscriptions": [{"topic": topic}]})
}

async fn publish_status(http: &Http) -> u16 {
    Topic::new(http, "orders").post(json!({"body": 0})).await.status
}

async fn subscriptions(rig: &Rig, group: &str) -> Vec<String> {
    texts(&list(rig.group(group).get().await.ok(), "subscriptions"), "topic")
}

async fn another_application_that_reuses_a_name_shares_nothing(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let (ann, program, orders) =
        (as_ann(&rig).await, shop_program(&rig).await, rig.topic("orders"));
    let unlabelled = issue(&rig, "unlabelled", json!({"publish": ["orders"]})).await;
    Topic::new(&ann, "orders").delete().await.assert_status(204);
    // Saying the same again, as a pause does, is no new grant.
    rig.group("billing").put(merged(of("shop"), json!({"maxInFlight": 9}))).await.ok();

    orders.put(of("bank")).await.ok();
    orders.publish(numbered(0..1)).await;
    Group::new(&program, "billing").assert_nothing_comes().await;
    assert_eq!([publish_status(&program).await, publish_status(&unlabelled).await], [403; 2]);
    assert!(subscriptions(&rig, "billing").await.is_empty());
    let entry = &rig.http().get("/v1/audit?name=shop").await.ok()["entries"][0];
    assert_eq!(entry["detail"], r#"publish: ["orders"] → []"#);

    Group::new(&ann, "billing").delete().await.assert_status(204);
    rig.add_group("billing", of("bank")).await;
    Group::new(&program, "billing").post("receive", json!({})).await.refused(403, "forbidden");
}

#[tokio::test]
async fn an_application_that_recreates_its_own_name_keeps_every_grant() {
    let rig = two_applications(Dialect::Sqlite).await;
    let (ann, program) = (as_ann(&rig).await, shop_program(&rig).await);
    let shared = rig.add_group("fraud", of("bank")).await;
    let guest = issue(&rig, "guest", json!({"application": "bank", "publish": ["orders"]})).await;
    let (orders, billing) = (Topic::new(&ann, "orders"), Group::new(&ann, "billing"));
    for is_auto_created in [false, true] {
        billing.force_delete().await;
        orders.force_delete().await;
        if !is_auto_created {
            orders.put(of("shop")).await.ok();
        }
        assert_eq!([publish_status(&program).await, publish_status(&guest).await], [200; 2]);
        billing.put(of("shop")).await.ok();
        Group::new(&program, "billing").consume(2).await;
        shared.consume(2).await;
    }
}

#[tokio::test]
async fn what_an_admin_grants_before_the_name_exists_holds_for_its_creator() {
    let rig = two_applications(Dialect::Sqlite).await;
    let early = rig.add_group("early", reading("bank", "refunds")).await;
    let guest = issue(&rig, "guest", json!({"application": "bank", "publish": ["refunds"]})).await;
    Topic::new(&as_ann(&rig).await, "refunds").put(of("shop")).await.ok();
    Topic::new(&guest, "refunds").publish(numbered(0..1)).await;
    early.consume(1).await;
}

#[tokio::test]
async fn auto_creation_passes_on_no_access() {
    let rig = two_applications(Dialect::Sqlite).await;
    let program = shop_program(&rig).await;
    rig.topic("orders").force_delete().await;
    let teller = issue(&rig, "teller", json!({"application": "bank", "publish": ["orders"]})).await;
    assert_eq!([publish_status(&teller).await, publish_status(&program).await], [200, 403]);
    let billing = Group::new(&program, "billing");
    billing.assert_nothing_comes().await;

    rig.group("billing").force_delete().await;
    rig.group("billing").take_with(1, json!({"topics": ["orders"]})).await;
    billing.post("receive", json!({})).await.refused(403, "forbidden");
}

async fn a_topic_that_moves_leaves_its_old_application(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let (program, orders) = (shop_program(&rig).await, rig.topic("orders"));
    let shared = rig.add_group("fraud", of("police")).await;
    let problem = orders.put(of("bank")).await.refused(409, "conflict");
    assert!(text(&problem["detail"]).contains("billing"), "{problem}");
    assert_eq!(publish_status(&program).await, 200);

    rig.http().put("/v1/topics/orders?force=true", of("bank")).await.ok();
    assert_eq!(publish_status(&program).await, 403);
    orders.publish(numbered(1..2)).await;
    Group::new(&program, "billing").assert_nothing_comes().await;
    assert_eq!(numbers(&shared.consume(2).await), [0, 1]);
}

#[tokio::test]
async fn an_application_can_be_renamed_without_loss() {
    let rig = two_applications(Dialect::Sqlite).await;
    let program = shop_program(&rig).await;
    assert_eq!(publish_status(&program).await, 200);
    let scope = json!({"application": "store", "publish": ["orders"], "consume": ["billing"]});
    rig.http().put("/v1/tokens/shop", scope).await.ok();
    rig.add_group("billing", of("store")).await;
    rig.topic("orders").put(of("store")).await.ok();
    assert_eq!(publish_status(&program).await, 200);
    Group::new(&program, "billing").consume(2).await;
}

#[tokio::test]
async fn a_group_that_moves_is_closed_to_waiting_receives_and_open_sockets() {
    let rig = two_applications(Dialect::Sqlite).await;
    let scope = json!({"application": "shop", "consume": ["billing"]});
    let secret = text(&rig.http().put("/v1/tokens/shop", scope).await.ok()["token"]).to_owned();
    let bearer = format!("Bearer {secret}");
    let mut socket =
        Socket::open(&rig.broker, "/v1/stream", &[("authorization", &bearer)]).await.unwrap();
    socket.send(json!({"id": 1, "group": "billing", "subscribe": {"credit": 10}})).await;
    let answer = socket.json().await;
    assert_eq!(answer["result"], json!({}), "{answer}");
    let by_token =
        Group::new(&rig.http().with_token(&secret), "billing").start_waiting("one").await;
    let by_member = Group::new(&as_ann(&rig).await, "billing").start_waiting("two").await;

    let billing = rig.add_group("billing", of("bank")).await;
    rig.topic("orders").publish(numbered(0..30)).await;
    for waiting in [by_token, by_member] {
        waiting.await.unwrap().refused(403, "forbidden");
    }
    let frame = socket.text().await;
    assert!(frame.contains("forbidden") && !frame.contains("receipt"), "{frame}");
    assert_eq!(integers(&billing.take(30).await, "attempt"), [1; 30]);
}

#[tokio::test]
async fn a_member_cannot_take_an_admins_grant_to_another_application() {
    let rig = two_applications(Dialect::Sqlite).await;
    rig.http().put("/v1/users/ann", json!({"applications": ["shop", "blog"]})).await.ok();
    rig.add_group("fraud", reading("shop", "payments")).await;
    let scope = |application| json!({"application": application, "publish": ["payments"]});
    issue(&rig, "guest", scope("shop")).await;
    let ann = as_ann(&rig).await;
    Group::new(&ann, "fraud").put(reading("blog", "payments")).await.refused(403, "forbidden");
    ann.put("/v1/tokens/guest", scope("blog")).await.refused(403, "forbidden");
    Group::new(&ann, "billing").put(of("blog")).await.ok();
}

#[tokio::test]
async fn a_transaction_stays_with_the_topics_that_it_was_prepared_for() {
    let rig = two_applications(Dialect::Sqlite).await;
    rig.topic("refunds").put(of("shop")).await.ok();
    let program =
        issue(&rig, "shop", json!({"application": "shop", "publish": ["orders", "refunds"]})).await;
    let prepare = async |topics: &[&str]| {
        let messages = Vec::from_iter(topics.iter().map(|it| json!({"topic": it, "body": 1})));
        let request = json!({"producer": "p", "messages": messages});
        format!(
            "/v1/transactions/{}",
            text(&program.post("/v1/transactions", request).await.ok()["id"])
        )
    };
    let (only, both) = (prepare(&["refunds"]).await, prepare(&["orders", "refunds"]).await);
    rig.topic("refunds").force_delete().await;
    rig.topic("refunds").put(of("bank")).await.ok();
    let teller =
        issue(&rig, "teller", json!({"application": "bank", "publish": ["refunds"]})).await;
    let refunds = rig.add_group("refunder", reading("bank", "refunds")).await;

    teller.get(&only).await.refused(404, "not_found");
    teller.get(&both).await.refused(403, "forbidden");
    assert_eq!(
        teller.get("/v1/transactions?status=rolledBack").await.ok()["transactions"],
        json!([])
    );
    program.post(&format!("{both}/commit"), json!({})).await.ok();
    rig.group("billing").consume(1).await;
    refunds.assert_drained().await;
}

#[tokio::test]
async fn a_new_application_user_or_token_inherits_nothing_from_its_name() {
    let rig = two_applications(Dialect::Sqlite).await;
    let (http, ann, program) = (rig.http(), as_ann(&rig).await, shop_program(&rig).await);
    http.put("/v1/applications/shop", json!({})).await.ok();
    rig.add_group("fraud", of("bank")).await;
    for object in
        ["groups/billing", "topics/orders", "tokens/shop", "users/ann", "applications/shop"]
    {
        http.delete(&format!("/v1/{object}")).await.assert_status(204);
    }

    http.put("/v1/applications/shop", json!({})).await.ok();
    http.put("/v1/users/ann", json!({"applications": ["shop"], "password": PASSWORD})).await.ok();
    Topic::new(&as_ann(&rig).await, "orders").put(of("shop")).await.ok();
    shop_program(&rig).await;
    assert_eq!([publish_status(&ann).await, publish_status(&program).await], [401; 2]);
    assert!(subscriptions(&rig, "fraud").await.is_empty());
}

#[tokio::test]
async fn a_name_that_another_namespace_reuses_shares_nothing() {
    let rig = two_applications(Dialect::Sqlite).await;
    let (http, subscribed) = (rig.http(), json!({"subscriptions": [{"topic": "mail"}]}));
    let topic = |namespace| format!("/v1/topics/mail?manager=Topic/{namespace}/mail");
    http.put(&topic("shop"), json!({})).await.ok();
    http.put("/v1/groups/mailer?manager=ConsumerGroup/shop/mailer", subscribed).await.ok();
    http.put("/v1/tokens/app?manager=AccessToken/shop/app", json!({"publish": ["mail"]}))
        .await
        .ok();
    let mut holder = "shop";
    for (creator, left) in [("shop", 1), ("bank", 0)] {
        http.delete(&topic(holder)).await.assert_status(204);
        http.put(&topic(creator), json!({})).await.ok();
        holder = creator;
        assert_eq!(subscriptions(&rig, "mailer").await.len(), left);
        assert_eq!(list(http.get("/v1/tokens/app").await.ok(), "publish").len(), left);
    }
}

#[tokio::test]
async fn a_publish_whose_body_is_slow_does_not_reach_the_next_owner() {
    let rig = two_applications(Dialect::Sqlite).await;
    let scope = json!({"application": "shop", "publish": ["orders"]});
    let (issued, body) = (rig.http().put("/v1/tokens/shop", scope).await.ok(), r#"{"body": 1}"#);
    let head = format!(
        "POST /v1/topics/orders/messages HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\
         authorization: Bearer {}\r\nexpect: 100-continue\r\ncontent-length: {}\r\n\r\n",
        text(&issued["token"]),
        body.len()
    );
    let mut stream = TcpStream::connect(rig.broker.address()).await.unwrap();
    stream.write_all(head.as_bytes()).await.unwrap();
    let mut invitation = [0; 25];
    stream.read_exact(&mut invitation).await.unwrap();
    assert_eq!(&invitation, b"HTTP/1.1 100 Continue\r\n\r\n");

    rig.topic("orders").force_delete().await;
    rig.topic("orders").put(of("bank")).await.ok();
    rig.add_group("fraud", of("bank")).await.assert_nothing_comes().await;
    stream.write_all(body.as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 403"), "{answer}");
}

#[tokio::test]
async fn manifests_move_a_topic_together_with_their_groups() {
    let (database, folder) = (Database::new(Dialect::Sqlite).await, temp_dir());
    let file = folder.path().join("all.yaml");
    let declare = |application| {
        let objects =
            [("Topic", of(application)), ("ConsumerGroup", reading(application, "orders"))];
        let documents = objects.map(|(kind, spec)| {
            let metadata = json!({"name": "orders"});
            json!({"apiVersion": "rowmq.io/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec})
                .to_string()
        });
        std::fs::write(&file, documents.join("\n---\n")).unwrap();
    };
    declare("shop");
    let mut broker = Broker::on(&database).flag("--manifests", &file).start().await;
    Topic::new(broker.http(), "orders").publish(numbered(0..1)).await;
    declare("store");
    broker.restart().await;
    Group::new(broker.http(), "orders").consume(1).await;
}
