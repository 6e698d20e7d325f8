//! Where jobs run while all brokers work.

use std::time::Duration;

use rowmq_api::affinity::OWN_COMMIT_BYTES;
use rowmq_client::Client;
use rowmq_tests::{on_each_server, on_postgres};

use super::*;

on_each_server!(a_busy_broker_leaves_all_commits_to_the_preferred_broker);
on_postgres!(
    a_refusal_is_the_same_through_another_broker,
    a_large_publish_is_forwarded_only_if_its_topic_has_one_partition,
    a_token_that_is_revoked_during_a_forwarded_wait_gets_no_message,
    a_forwarded_job_is_refused_once_its_token_is_revoked,
    the_client_goes_straight_to_the_preferred_broker,
);

async fn a_busy_broker_leaves_all_commits_to_the_preferred_broker(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    let Pair { entry, preferred, topic, group, .. } = &pair;
    pair.make_busy().await;
    let rounds = count(entry, "rounds").await;
    pair.while_busy(use_every_kind_of_job(topic, group)).await;

    assert_eq!(count(entry, "rounds").await, rounds);
    assert_eq!(count(entry, "forwarded_jobs").await, count(preferred, "peer_jobs").await);
    assert_eq!(count(preferred, "forwarded_jobs").await, 0);
    assert_eq!(entry.metrics([r#"topic_published_total{topic="orders"}"#]).await, [2.0]);
}

async fn use_every_kind_of_job(topic: &Topic, group: &Group) {
    let waiter = group.start_waiting("c").await;
    let once = topic.with_idempotency_key("once");
    let message = json!({"body": {"n": 0}, "key": "k", "tag": "t", "headers": {"a": "b"}});
    let ids = once.publish([message.clone()]).await;
    assert_eq!(once.publish([message.clone()]).await, ids);
    let first = list(waiter.await.unwrap().ok(), "messages");
    assert_eq!(merged(first[0].clone(), message), first[0]);
    assert_eq!(texts(&first, "id"), ids);

    group.extend(&first, "2h").await;
    group.nack(&first, json!({"delay": "0s"})).await;
    group.assert_stale(&first).await;
    let second = group.take(1).await;
    assert_eq!(integers(&second, "attempt"), [2]);
    group.settle("ack", &second, json!({"publish": [{"topic": "orders", "body": 1}]})).await;
    assert_eq!(numbers(&group.consume(1).await), [1]);
    group.assert_drained().await;
}

async fn a_refusal_is_the_same_through_another_broker(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    pair.make_busy().await;
    let direct = pair.topic.via(&pair.preferred);
    direct.put(json!({"maxMessageBytes": 4})).await.ok();
    let (request, before) =
        (json!({"body": "too long"}), count(&pair.entry, "forwarded_jobs").await);
    let problem = pair.topic.post(request.clone()).await.refused(413, "too_large");
    assert_eq!(problem, direct.post(request).await.json());
    assert_eq!(count(&pair.entry, "forwarded_jobs").await, before + 1);
}

async fn a_large_publish_is_forwarded_only_if_its_topic_has_one_partition(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    for (partitions, forwarded) in [(1, 1), (2, 0)] {
        pair.topic.force_delete().await;
        pair.topic.put(json!({"partitions": partitions})).await.ok();
        pair.make_busy().await;
        let (body, before) =
            ("x".repeat(OWN_COMMIT_BYTES), count(&pair.entry, "forwarded_jobs").await);
        pair.topic.publish([json!({"body": body})]).await;
        assert_eq!(count(&pair.entry, "forwarded_jobs").await - before, forwarded);
        assert_eq!(texts(&pair.group.consume(1).await, "body"), [body]);
    }
}

async fn a_token_that_is_revoked_during_a_forwarded_wait_gets_no_message(dialect: Dialect) {
    let database = Database::migrated(dialect).await;
    let pair = Pair::of([(); 2].map(|()| Broker::on(&database).token("secret1")), database).await;
    let admin = pair.preferred.http();
    let issued = admin.put("/v1/tokens/app", json!({"consume": ["billing"]})).await.ok();
    let scoped = Group::new(&pair.entry.http().with_token(text(&issued["token"])), "billing");
    pair.make_busy().await;
    let revoke = async {
        pair.group.wait_for_consumer("c").await;
        admin.delete("/v1/tokens/app").await.assert_status(204);
        pair.topic.via(&pair.preferred).publish(numbered(0..1)).await;
    };
    let (answer, ()) =
        tokio::join!(scoped.post("receive", json!({"consumer": "c", "wait": "5m"})), revoke);
    answer.refused(401, "unauthorized");
    assert_eq!(integers(&pair.group.take(1).await, "attempt"), [1]);
}

async fn a_forwarded_job_is_refused_once_its_token_is_revoked(dialect: Dialect) {
    let database = Database::migrated(dialect).await;
    let pair = Pair::of([(); 2].map(|()| Broker::on(&database).token("secret1")), database).await;
    pair.topic.publish(numbered(0..2)).await;
    let receipts = texts(&pair.group.take(1).await, "receipt");
    for (path, request) in [
        ("/v1/topics/orders/messages", json!({"body": 2})),
        ("/v1/groups/billing/receive", json!({})),
        ("/v1/groups/billing/ack", json!({"receipts": receipts})),
    ] {
        // The entry broker caches the token, and is not told of its deletion.
        let scopes = json!({"publish": ["orders"], "consume": ["billing"]});
        let issued = pair.entry.http().put("/v1/tokens/app", scopes).await.ok();
        pair.make_busy().await;
        pair.preferred.http().delete("/v1/tokens/app").await.assert_status(204);
        let scoped = pair.entry.http().with_token(text(&issued["token"]));
        scoped.post(path, request).await.refused(401, "unauthorized");
    }
    assert_eq!(pair.group.counts().await, Counts { ready: 1, in_flight: 1, ..Counts::NONE });
}

async fn the_client_goes_straight_to_the_preferred_broker(dialect: Dialect) {
    let pair = Pair::start(dialect).await;
    let client = Client::builder([pair.entry.url()]).discover_every(Duration::from_secs(3600));
    let client = client.build().unwrap();
    let cycle = async || {
        client.publish("orders", "x").await.unwrap();
        let received = client.receive("billing", &Default::default()).await.unwrap();
        let receipts = Vec::from_iter(received.messages.into_iter().map(|it| it.receipt));
        assert_eq!(client.ack("billing", receipts).await.unwrap(), []);
    };
    eventually("the client knows both brokers", async || {
        cycle().await;
        client.urls().len() == 2
    })
    .await;
    let jobs = async || pair.entry.metrics(["rounds_total", "forwarded_jobs_total"]).await;
    let before = jobs().await;
    for _ in 0..10 {
        cycle().await;
    }
    assert_eq!(jobs().await, before);
}
