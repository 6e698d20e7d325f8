//! The forms for topics, groups, tokens, users and applications.

use rowmq_tests::on_each_database;
use serde_json::Value;

use super::{forms::with_admin, *};

on_each_database!(an_old_form_shows_the_conflict_and_then_keeps_both_changes);

/// Changes some fields of an object through the API.
async fn change(rig: &Rig, path: &str, changes: Value) {
    let spec = rig.http().get(path).await.ok();
    rig.http().put(path, merged(spec, changes)).await.ok();
}

async fn an_old_form_shows_the_conflict_and_then_keeps_both_changes(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let other = match dialect {
        Dialect::Sqlite => None,
        _ => Some(rowmq_tests::Broker::on(&rig.database).token(ADMIN).start().await),
    };
    let mut admin = Visitor::admin(other.as_ref().unwrap_or(&rig.broker)).await;
    rig.http().put("/v1/tokens/checkout", json!({"publish": ["orders"]})).await.ok();
    rig.http().put("/v1/applications/shop", json!({})).await.ok();
    change(&rig, "/v1/users/ann", json!({"role": "Admin"})).await;
    let filtered = json!([{"topic": "orders", "filter": "tier = 1"}]);
    for (kind, name, theirs, shown, field, typed) in [
        ("topic", "orders", json!({"archive": {"retention": "30d"}}), "30d", "owner", "me"),
        ("group", "billing", json!({"subscriptions": filtered}), "tier = 1", "lease", "1m"),
        ("token", "checkout", json!({"publish": ["payments"]}), "payments", "application", "bank"),
        ("user", "ann", json!({"role": "Member"}), "Member", "applications", "bank"),
        ("application", "shop", json!({"description": "Sells"}), "Sells", "owner", "me"),
    ] {
        let path = format!("/v1/{kind}s/{name}");
        let old = admin.open(&format!("edit-{kind}?name={name}")).await.with(field, typed);
        change(&rig, &path, theirs).await;
        let stored = rig.http().get(&path).await.ok();

        let conflict = old.send(&mut admin).await;
        conflict.assert_shows(412, &format!(">{shown}</span>"));
        assert!(!conflict.html.contains("Replaced by yours"), "{kind}");
        assert_eq!(rig.http().get(&path).await.ok(), stored);
        let again = conflict.sheet();
        assert_eq!(again.get(field), Some(typed));
        // The second submit is that of a double click.
        for _ in 0..2 {
            assert!(again.send(&mut admin).await.location().ends_with("done=saved"));
        }
        let typed = if kind == "user" { json!([typed]) } else { json!(typed) };
        assert_eq!(rig.http().get(&path).await.ok(), merged(stored, json!({field: typed})));
    }
}

#[tokio::test]
async fn a_conflict_names_what_saving_would_replace_and_a_deletion_loses_nothing_typed() {
    let (rig, mut admin) = with_admin().await;
    change(&rig, "/v1/groups/billing", json!({"lease": "30s"})).await;
    let before_pause = admin.open("edit-group?name=billing").await.with("owner", "me");
    rig.group("billing").post("pause", json!({})).await.ok();
    before_pause.send(&mut admin).await;
    assert_eq!(rig.group("billing").stats().await["paused"], true);

    let old = admin.open("edit-group?name=billing&yaml=on").await;
    let yaml = old.get("_yaml").unwrap().replace("lease: 30s", "lease: 1m");
    change(&rig, "/v1/groups/billing", json!({"lease": "2m", "paused": true})).await;
    let conflict = old.with("_yaml", &yaml).send(&mut admin).await;
    conflict.assert_shows(412, "Replaced by yours");

    rig.group("billing").force_delete().await;
    let gone = conflict.sheet().send(&mut admin).await;
    gone.assert_shows(412, "has been deleted since");
    assert_eq!(rig.group("billing").get().await.status, 404);
    gone.sheet().send(&mut admin).await.location();
    let spec = rig.group("billing").get().await.ok();
    assert_eq!((&spec["lease"], &spec["paused"]), (&json!("1m"), &json!(true)));
}

#[tokio::test]
async fn a_deletion_is_refused_if_the_object_has_changed_since_the_question() {
    let (rig, mut admin) = with_admin().await;
    for (kind, first, second) in [
        ("token", json!({}), json!({"publish": ["orders"]})),
        ("user", json!({"password": PASSWORD}), json!({"role": "Admin"})),
        ("application", json!({}), json!({"owner": "bob"})),
    ] {
        let path = format!("/v1/{kind}s/spare");
        rig.http().put(&path, first).await.ok();
        let question = admin.open(&format!("delete-{kind}?name=spare")).await;
        rig.http().put(&path, second).await.ok();
        let refusal = question.send(&mut admin).await;
        refusal.assert_shows(412, "nothing was deleted");
        rig.http().get(&path).await.ok();
        for _ in 0..2 {
            assert!(refusal.sheet().send(&mut admin).await.location().ends_with("done=deleted"));
        }
        assert_eq!(rig.http().get(&path).await.status, 404);
    }
}

#[tokio::test]
async fn a_form_changes_only_what_was_edited() {
    let (rig, mut admin) = with_admin().await;
    let rules = json!({"deadLetters": 0, "failures": 3, "backlogAge": "1h", "remindEvery": "1h"});
    let texts = json!({"description": " one\r\ntwo\n", "application": "a\nb ", "alerts": rules});
    let stored = rig.topic("notes").put(texts).await.ok();
    let mut edit = async |field, text| {
        let sheet = admin.open("edit-topic?name=notes").await;
        sheet.with(field, text).send(&mut admin).await.location();
        rig.topic("notes").get().await.ok()
    };
    assert_eq!(edit("owner", "me").await, merged(stored.clone(), json!({"owner": "me"})));
    let alerts = merged(stored["alerts"].clone(), json!({"deadLetters": 1}));
    assert_eq!(edit("alerts.deadLetters", "").await["alerts"], alerts);
    assert_eq!(edit("description", "one\nthree").await["description"], "one\r\nthree");
    change(&rig, "/v1/topics/notes", json!({"alerts": {}})).await;
    assert_eq!(edit("alerts.deadLetters", "").await["alerts"], Value::Null);
}

#[tokio::test]
async fn a_group_asks_about_a_missing_topic_and_discards_no_more_than_was_confirmed() {
    let (rig, mut admin) = with_admin().await;
    let topics = json!([{"topic": "orders", "timeout": "9s"}, {"topic": "a"}, {"topic": "b"}]);
    let group = rig.add_group("billing", json!({"subscriptions": topics})).await;
    rig.topic("a").publish(numbered(0..7)).await;
    rig.topic("b").publish(numbered(0..5)).await;
    let sheet = admin.open("edit-group?name=billing").await;
    let warned = sheet.with("_subscriptions", "orders, paymnets").send(&mut admin).await;
    warned.assert_shows(409, "No topic has this name: paymnets.");
    let accepted = warned.sheet().ticked("_missing");
    let other = accepted.clone().with("_subscriptions", "orders, pyments");
    other.send(&mut admin).await.assert_shows(409, "No topic has this name: pyments.");

    let asked = accepted.send(&mut admin).await;
    for words in ["discards 12 messages", "7 unconsumed messages and 0 dead letters of topic a"] {
        asked.assert_shows(409, words);
    }
    assert!(!asked.html.contains("force"));
    rig.topic("b").publish(numbered(5..6)).await;
    let asked = asked.sheet().ticked("_discard").send(&mut admin).await;
    asked.assert_shows(409, "discards 13 messages");
    assert_eq!((asked.sheet().get("_discard"), group.counts().await.ready), (None, 13));
    asked.sheet().ticked("_discard").send(&mut admin).await.location();
    assert_eq!(
        group.get().await.ok()["subscriptions"],
        json!([{"topic": "orders", "timeout": "9s"}, {"topic": "paymnets"}])
    );
}

#[tokio::test]
async fn an_error_stands_at_its_field_or_names_its_line() {
    let (rig, mut admin) = with_admin().await;
    let stored = rig.topic("orders").get().await.ok();
    let (topic, group) = ("edit-topic?name=orders", "edit-group?name=billing");
    let (topic_yaml, group_yaml) = (&*format!("{topic}&yaml=on"), &*format!("{group}&yaml=on"));
    let bad_filter = "lease: 1m\nsubscriptions:\n- topic: orders\n  filter: a = = 1";
    for (page, field, typed, at, words) in [
        (group, "_filter:orders", "a = = 1", "_filter:orders", ""),
        (group, "_subscriptions", "orders, a b", "_subscriptions", "is not a name"),
        (group, "maxInFlight", "ten", "maxInFlight", "whole number"),
        (group, "retry.maxAttempts", "-1", "retry.maxAttempts", "whole number"),
        (group, "retry.steps", "1s, soon", "retry.steps", "is not a duration"),
        (group, "rateLimit.messages", "5", "rateLimit.per", "is missing"),
        (topic, "priority", "300", "priority", "must be"),
        (topic, "ttl", "5", "ttl", "is not a duration"),
        (topic_yaml, "_yaml", "", "_yaml", "This is empty"),
        (topic_yaml, "_yaml", "# nothing\n", "_yaml", "This is empty"),
        (topic_yaml, "_yaml", "owner: me\npriority: high", "_yaml", "Line 2, priority: must be"),
        (topic_yaml, "_yaml", "owner: me\n\tttl: 1h", "_yaml", "line 2"),
        (group_yaml, "_yaml", bad_filter, "_yaml", "Line 4, subscriptions[0].filter"),
    ] {
        let refused = admin.open(page).await.with(field, typed).send(&mut admin).await;
        let error = refused.error_at(at);
        assert!(refused.status == 400 && error.contains(words), "{typed}: {error}");
        assert!(["u32", "u8", "JSON", "force"].iter().all(|it| !error.contains(it)), "{error}");
        assert_eq!(refused.sheet().get(field).unwrap(), typed);
    }
    assert_eq!(rig.topic("orders").get().await.ok(), stored);
}

#[tokio::test]
async fn each_copy_of_a_new_tokens_submit_leads_to_its_secret() {
    let (rig, mut admin) = with_admin().await;
    let new = admin.open("edit-token").await.with("_new", "checkout").with("publish", "orders");
    let new = new.ticked("read");
    // A browser drops the answer to the first click.
    let (_, second) = tokio::join!(new.request(&admin).send(), new.request(&admin).send());
    assert_eq!(second.unwrap().status(), 303);
    let page = new.send(&mut admin).await.location().to_owned();
    let shown = admin.get(&page).await.html;
    let secret = &shown[shown.find("rowmq_").unwrap()..][..70];
    assert_eq!(rig.http().get("/v1/tokens/checkout").await.ok()["read"], true);

    let edit = admin.open("edit-token?name=checkout").await;
    edit.with("publish", "payments").send(&mut admin).await.location();
    Topic::new(&rig.http().with_token(secret), "payments").publish(numbered(0..1)).await;
    assert!(!admin.get("edit-token?name=checkout").await.html.contains(secret));

    let orphaned = admin.open("edit-token?name=checkout").await;
    rig.http().delete("/v1/tokens/checkout").await.assert_status(204);
    let anew = orphaned.send(&mut admin).await.sheet();
    anew.request(&admin).send().await.unwrap();
    assert_eq!(anew.send(&mut admin).await.location(), page);
    let shown = admin.get(&page).await;
    shown.assert_shows(200, "Copy it now");
    assert!(!shown.html.contains(secret));

    let mut other = Visitor::admin(&rig.broker).await;
    other.get(&page).await.assert_shows(200, "can no longer be shown");
    let same_name = other.open("edit-token").await.with("_new", "checkout");
    assert!(same_name.send(&mut other).await.error_at("_new").contains("is taken"));
}

#[tokio::test]
async fn the_user_form_offers_what_exists_and_warns_an_admin_about_her_own_account() {
    let (rig, mut admin) = with_admin().await;
    let new = admin.open("edit-user").await.with("_new", "eve").with("password", PASSWORD);
    let refused = new.clone().with("applications", "shpo").send(&mut admin).await;
    refused.assert_shows(400, "there is no application shpo");
    assert!(!refused.html.contains(PASSWORD));
    new.ticked("applications").with("role", "Admin").send(&mut admin).await.location();

    let mut eve = Visitor::signed_in(&rig.broker, &[("user", "eve"), ("password", PASSWORD)]).await;
    eve.get("delete-user?name=eve").await.assert_shows(200, "This is your own account");
    let warned = eve.open("edit-user?name=eve").await.with("role", "Viewer").send(&mut eve).await;
    warned.assert_shows(409, "You will no longer be an admin");
    assert_eq!(rig.http().get("/v1/users/eve").await.ok()["role"], "Admin");
    assert_eq!(warned.sheet().ticked("_demote").send(&mut eve).await.location(), "./?done=saved");
    assert_eq!(
        rig.http().get("/v1/users/eve").await.ok(),
        json!({"role": "Viewer", "applications": ["bank"]})
    );
}
