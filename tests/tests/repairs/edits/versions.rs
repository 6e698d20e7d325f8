//! `ETag` and `If-Match`.

use futures::future::join_all;
use reqwest::Method;

use super::*;

on_each_database!(an_outdated_write_changes_nothing, of_concurrent_writers_exactly_one_succeeds);

async fn an_outdated_write_changes_nothing(dialect: Dialect) {
    let rig = Rig::start(dialect).await;
    let other = second_broker(&rig, dialect).await;
    let (one, two) = (rig.http(), other.as_ref().unwrap_or(&rig.broker).http());
    let owner = json!({"owner": "bob"});
    for (kind, first, change) in [
        ("topics", json!({}), owner.clone()),
        ("groups", subscribing(&["orders"]), owner.clone()),
        ("tokens", json!({}), json!({"publish": ["orders"]})),
        ("applications", json!({}), owner),
        ("users", json!({"password": PASSWORD}), json!({"role": "Admin"})),
    ] {
        let (path, create) = (format!("/v1/{kind}/it"), one.with_header("if-none-match", "*"));
        if_match(one, "*").put(&path, first.clone()).await.refused(412, "precondition_failed");
        let read = etag(&create.put(&path, first.clone()).await);
        create.put(&path, first.clone()).await.refused(412, "precondition_failed");
        assert_eq!(etag(&two.get(&path).await), read, "{kind}");
        let listed = two.get(&format!("/v1/{kind}")).await.ok();
        assert_eq!(listed[kind][0]["version"].to_string(), read, "{kind}");

        let written = etag(&if_match(two, &read).put(&path, merged(first.clone(), change)).await);
        assert_ne!(written, read, "{kind}");
        let stale = if_match(one, &read);
        stale.put(&path, first.clone()).await.refused(412, "precondition_failed");
        stale.delete(&path).await.refused(412, "precondition_failed");
        assert_eq!(etag(&one.get(&path).await), written, "{kind}");

        // A new object with the first one's name and spec is not the object that was read.
        if_match(one, &written).delete(&path).await.assert_status(204);
        stale.put(&path, first.clone()).await.refused(412, "precondition_failed");
        two.put(&path, first).await.ok();
        stale.delete(&path).await.refused(412, "precondition_failed");
    }
}

async fn of_concurrent_writers_exactly_one_succeeds(dialect: Dialect) {
    let (rig, topic, _) = Rig::with_group(dialect, json!({})).await;
    let other = second_broker(&rig, dialect).await;
    let brokers = [rig.http(), other.as_ref().unwrap_or(&rig.broker).http()];
    let write = async |http: Http, owner: usize| {
        http.put("/v1/topics/orders", json!({"owner": owner.to_string()})).await
    };
    let read = etag(&topic.get().await);
    let answers = join_all((0..8).map(|it| write(if_match(brokers[it % 2], &read), it))).await;
    assert_eq!(
        sorted(answers.iter().map(|it| it.status)),
        [200, 412, 412, 412, 412, 412, 412, 412]
    );
    let (winner, stored) = (answers.iter().find(|it| it.status == 200).unwrap(), topic.get().await);
    assert_eq!((etag(winner), winner.ok()), (etag(&stored), stored.ok()));

    // Each answer has the version of its own write, although others follow at once.
    let answers = join_all((8..16).map(|it| write(brokers[it % 2].clone(), it))).await;
    for (answer, owner) in answers.iter().zip(8..) {
        assert_eq!(etag(answer), etag(&write(rig.http().clone(), owner).await));
    }
}

#[tokio::test]
async fn a_version_follows_the_manager_and_secrets_but_not_consumers_or_a_pause() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({"broadcast": true})).await;
    let (http, read) = (rig.http(), group.get().await);
    group.register("node-1", json!({})).await.ok();
    group.post("pause", json!({})).await.ok();
    assert_eq!(etag(&group.get().await), etag(&read));

    let adopted = etag(&http.put(&group.path("?manager=m&adopt=true"), read.ok()).await);
    http.delete(&group.path("/manager?manager=m")).await.assert_status(204);
    let orphaned = etag(&group.get().await);
    assert!(etag(&read) != adopted && adopted != orphaned);

    for (path, secret) in [
        ("/v1/tokens/checkout", json!({"sha256": "ab".repeat(32)})),
        ("/v1/users/ann", json!({"password": PASSWORD})),
    ] {
        let first = if path.contains("users") { secret.clone() } else { json!({}) };
        let created = etag(&http.put(path, first).await);
        assert_eq!(etag(&http.put(path, json!({})).await), created, "{path}");
        assert_ne!(etag(&http.put(path, secret).await), created, "{path}");
    }
}

#[tokio::test]
async fn the_headers_are_read_as_http_defines_them() {
    let database = rowmq_tests::Database::migrated(Dialect::Sqlite).await;
    let origin = "https://shop.example";
    let broker = Broker::on(&database).flag("--allow-origins", origin).token(ADMIN).start().await;
    let (http, path) = (broker.http(), "/v1/topics/orders");
    let tag = etag(&http.put(path, json!({})).await);
    for (tags, status) in [
        ("*".to_owned(), 200),
        (format!(r#""a,b" , W/"c",, {tag},"#), 200),
        (format!("W/{tag}"), 412),
        (r#""other""#.to_owned(), 412),
        (tag.replace('"', ""), 400),
        (format!("{tag} {tag}"), 400),
        (format!("*, {tag}"), 400),
        (format!("{tag}, \"open"), 400),
        (vec![tag.as_str(); 65].join(","), 400),
        (String::new(), 400),
    ] {
        let answer = if_match(http, &tags).put(path, json!({})).await;
        assert_eq!(answer.status, status, "{tags}: {answer}");
        if status == 400 {
            answer.assert_invalid("If-Match");
        }
    }
    let both = if_match(http, &tag).with_header("if-none-match", "*");
    for http in [both, http.with_header("if-none-match", &tag)] {
        http.put(path, json!({})).await.assert_invalid("If-None-Match");
    }

    let page = http.with_header("origin", origin);
    assert!(page.get(path).await.header("access-control-expose-headers").unwrap().contains("etag"));
    let preflight = page.with_header("access-control-request-method", "PUT");
    let preflight = preflight.with_header("access-control-request-headers", "if-match");
    let allowed = preflight.send(Method::OPTIONS, path, "").await;
    assert_eq!(allowed.header("access-control-allow-headers"), Some("if-match"));
}

#[tokio::test]
async fn a_message_has_a_tag_that_guards_its_edit_and_its_deletion() {
    let (rig, topic, _) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let id = topic.publish([json!({"body": 1, "delay": "1h"})]).await.remove(0);
    let (http, path) = (rig.http(), format!("/v1/messages/{id}"));
    let stale = if_match(http, &etag(&http.get(&path).await));
    let edited = etag(&stale.send(Method::PATCH, &path, r#"{"body": 2}"#).await);
    stale.send(Method::PATCH, &path, r#"{"body": 3}"#).await.refused(412, "precondition_failed");
    stale.delete(&path).await.refused(412, "precondition_failed");
    let stored = http.get(&path).await;
    assert_eq!((etag(&stored), &stored.ok()["body"]), (edited.clone(), &json!(2)));
    if_match(http, &edited).delete(&path).await.assert_status(204);
}
