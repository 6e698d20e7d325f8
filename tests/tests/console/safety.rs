//! Escaping, headers, cookies and forged requests.

use std::collections::{BTreeSet, HashSet};

use rowmq_tests::{Database, on_each_database};

use super::*;

on_each_database!(every_page_that_is_linked_shows_and_keeps_text_as_text);

async fn every_page_that_is_linked_shows_and_keeps_text_as_text(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let (http, texts) = (rig.http(), json!({"owner": MARKUP, "description": MARKUP}));
    let marked = merged(texts.clone(), json!({"application": MARKUP}));
    rig.topic("marked").put(marked.clone()).await.ok();
    rig.add_group(
        "marked",
        merged(marked, json!({"subscriptions": [{"topic": "marked", "tags": [MARKUP]}]})),
    )
    .await;
    http.put("/v1/applications/shop", texts).await.ok();
    http.put("/v1/tokens/checkout", json!({"application": "shop"})).await.ok();
    failing_message(&rig).await;
    rig.group("billing")
        .register("worker-2", json!({"ttl": "1h", "labels": {MARKUP: MARKUP}}))
        .await
        .ok();
    rig.topic("orders").publish([json!({"bodyBase64": "/wA=", "delay": "1h"})]).await;
    let half = json!({"topic": "orders", "key": MARKUP, "body": MARKUP});
    http.post("/v1/transactions", json!({"producer": "checkout", "messages": [half]})).await.ok();

    let admin = Visitor::admin(&rig.broker).await;
    let member = Visitor::signed_in(&rig.broker, &[("user", "ann"), ("password", PASSWORD)]).await;
    for (mut visitor, hidden, pages) in [(admin, ADMIN, 32), (member, "payments", 27)] {
        let (mut seen, mut due) = (HashSet::new(), vec![String::new()]);
        while let Some(page) = due.pop() {
            let Shown { status, headers, html } = visitor.get(&page).await;
            assert_eq!(status, 200, "{page}: {html}");
            assert!(
                headers["content-security-policy"]
                    .to_str()
                    .unwrap()
                    .starts_with("default-src 'none'")
            );
            if headers.contains_key("content-disposition") {
                assert_eq!(headers["content-type"], "application/jsonl");
                continue;
            }
            for banned in ["<img src=x", "<script>", " style=", hidden] {
                assert!(!html.contains(banned), "{page} has {banned}");
            }
            let links = html.split("href=\"").skip(1).map(|rest| rest.split('"').next().unwrap());
            for link in links.filter(|link| !link.starts_with('#')) {
                let link = link.strip_prefix("./").expect("a relative link").replace("&#38;", "&");
                let is_page = !link.split('?').next().unwrap().contains('.');
                due.extend((is_page && seen.insert(link.clone())).then_some(link));
            }
        }
        let names: BTreeSet<_> = seen.iter().filter_map(|link| link.split('?').next()).collect();
        assert_eq!(names.len(), pages, "{names:?}");
    }
    assert_eq!(rig.group("billing").counts().await.dead, 1, "a GET has changed something");
}

#[tokio::test]
async fn a_form_from_elsewhere_changes_nothing() {
    let rig = two_applications(Dialect::Sqlite).await;
    let (mut admin, other) = (Visitor::admin(&rig.broker).await, Visitor::admin(&rig.broker).await);
    let page = "delete-topic?name=orders";
    for request in [
        admin.request(Method::POST, page),
        admin.form(page, &[("csrf", &other.csrf)]),
        admin.form(page, &[]).header("sec-fetch-site", "cross-site"),
    ] {
        admin.send(request).await.assert_shows(403, "came from another site");
    }
    let mut stranger = Visitor::new(&rig.broker);
    assert!(stranger.post(page, &[]).await.location().starts_with("./sign-in?back="));
    stranger
        .post("sign-in?with=token", &[("token", ADMIN)])
        .await
        .assert_shows(403, "came from another site");
    // The API takes no cookie.
    assert_eq!(admin.send(admin.request(Method::DELETE, "v1/topics/orders")).await.status, 401);
    rig.topic("orders").get().await.ok();
}

#[tokio::test]
async fn an_open_broker_needs_no_sign_in_but_takes_no_forged_form_and_no_other_name() {
    let (rig, topic, _) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let mut visitor = Visitor::new(&rig.broker);
    assert_eq!(visitor.post("delete-topic?name=orders", &[]).await.status, 403);
    visitor.get("topics").await.assert_shows(200, "orders");
    let rebound = visitor.request(Method::GET, "topics").header(header::HOST, "shop.example");
    assert_eq!(visitor.send(rebound).await.status, 403);
    topic.get().await.ok();
}

#[tokio::test]
async fn a_session_has_a_safe_cookie_and_leads_only_to_our_own_pages() {
    let rig = two_applications(Dialect::Sqlite).await;
    for (back, remember, origin, leads_to, ending) in [
        (
            "./topic?name=orders",
            "on",
            "https://mq.example",
            "./topic?name=orders",
            "; Secure; Max-Age=2592000",
        ),
        ("//shop.example", "", rig.broker.url(), "./", ""),
        ("./topics?\r\nx: y", "", rig.broker.url(), "./", ""),
    ] {
        let mut visitor = Visitor::new(&rig.broker);
        visitor.get("sign-in").await;
        let fields =
            [("user", "ann"), ("password", PASSWORD), ("back", back), ("remember", remember)];
        let answer =
            visitor.send(visitor.form("sign-in", &fields).header(header::ORIGIN, origin)).await;
        assert_eq!(answer.location(), leads_to);
        assert_eq!(
            answer.headers["set-cookie"],
            format!("{}; HttpOnly; SameSite=Lax{ending}", visitor.cookies[0])
        );
    }
}

#[tokio::test]
async fn a_session_of_the_admin_token_outlasts_a_restart_but_not_the_token() {
    let database = Database::new(Dialect::Sqlite).await;
    let mut broker = Broker::on(&database).token(ADMIN).start().await;
    let mut admin = Visitor::admin(&broker).await;
    broker.restart().await;
    admin.get("users").await.assert_shows(200, "There is no user yet");
    broker.kill();
    let renewed = Broker::on(&database).token("another-token").start().await;
    admin.url = renewed.url().into();
    assert_eq!(admin.get("users").await.location(), "./sign-in?back=.%2Fusers");
}

#[tokio::test]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn the_settings_show_without_their_secrets() {
    let database = Database::new(Dialect::Postgres).await;
    let alerts = "channels: [{name: ops, type: Slack, url: 'http://127.0.0.1:1/hook-secret'}]";
    let broker = Broker::on(&database).token(ADMIN).flag("--alerts", alerts).start().await;
    let shown = Visitor::admin(&broker).await.get("cluster").await.html
        + &broker.http().get("/v1/settings").await.text;
    assert!(shown.contains("ops (Slack)") && shown.contains("postgres://"), "{shown}");
    for secret in [ADMIN, "hook-secret", database.password()] {
        assert!(!shown.contains(secret), "{secret} shows");
    }
}
