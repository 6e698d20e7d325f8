//! Lists find what is there, and say what they leave out.

use super::*;

#[tokio::test]
async fn a_search_says_whether_it_has_kept_the_spaces_around_a_key() {
    let mut desk = Desk::start(Dialect::Sqlite).await;
    let plain = &desk.orders.publish([json!({"key": "u7", "body": 0, "delay": "1h"})]).await[0];
    // Only a delayed message is stored.
    assert_reads(&desk.open("messages?topic=orders").await, 200, plain);
    let list = desk.open("messages?group=billing").await;
    assert_reads(&desk.follow(&list, plain).await, 200, "Delayed");
    let list = desk.open("messages?key=u7+").await;
    assert_reads(&list, 200, r#"the search for "u7", without the spaces"#);
    assert_reads(&list, 200, plain);
    let asked = desk.submit(&list, "Delete", &[("action", "delete")]).await;
    assert_reads(&asked, 200, "Key u7 This deletes 1 message");
    assert_reads(&desk.follow(&list, "Search with the spaces").await, 200, "Nothing matches.");

    let spaced = &desk.orders.publish([json!({"key": "u7 ", "body": 1})]).await[0];
    let list = desk.open("messages?key=u7+").await;
    assert_reads(&list, 200, r#"the search for "u7 ", with the spaces"#);
    assert!(list.html.contains(spaced) && !list.html.contains(plain));
    let asked = desk.submit(&list, "Delete", &[("action", "delete")]).await;
    assert_reads(&asked, 200, r#"Key "u7 " With the spaces around it"#);
    assert_reads(&desk.press(&asked, "Delete").await, 200, "Nothing matches.");
    assert_reads(&desk.open("messages?key=u7").await, 200, plain);
    assert_reads(&desk.open("messages?key=+").await, 200, "Nothing matches.");
}

#[tokio::test]
async fn a_transaction_shows_all_its_messages_and_is_decided_once() {
    let mut desk = Desk::start(Dialect::Sqlite).await;
    let messages = Vec::from_iter((0..150).map(|it| json!({"topic": "orders", "body": it})));
    let prepare = json!({"producer": "checkout", "messages": messages});
    let prepared = desk.rig.http().post("/v1/transactions", prepare).await.ok();
    let page = desk.open(&format!("transaction?id={}", text(&prepared["id"]))).await;
    assert_reads(&page, 200, "Messages 1 to 100 of 150.");
    let second = desk.follow(&page, "Next").await;
    assert_reads(&second, 200, "Messages 101 to 150 of 150.");
    assert_reads(&second, 200, text(&prepared["ids"][149]));
    let asked = desk.follow(&page, "Commit").await;
    assert_reads(&asked, 200, "This publishes 150 messages.");
    assert_reads(&desk.press(&asked, "Commit").await, 200, "The transaction has been decided.");
    assert_reads(&desk.press(&asked, "Commit").await, 409, "Nothing was changed");
}

#[tokio::test]
async fn a_viewer_reads_no_message_and_changes_none() {
    let mut desk = Desk::start(Dialect::Sqlite).await;
    let id = &desk.kill(0..1, "timeout").await[0];
    let letters = desk.open("dead-letters?name=billing").await;
    desk.rig
        .http()
        .put("/v1/users/vic", json!({"role": "Viewer", "password": PASSWORD}))
        .await
        .ok();
    desk.admin =
        Visitor::signed_in(&desk.rig.broker, &[("user", "vic"), ("password", PASSWORD)]).await;
    let pages = [
        "messages",
        "message",
        "edit-message",
        "dead-letters",
        "export",
        "mend",
        "seek",
        "publish",
        "act",
    ];
    for page in pages {
        let page = format!("{page}?id={id}&name=billing&action=delete");
        assert_eq!(desk.open(&page).await.status, 403, "{page}");
    }
    let csrf = desk.admin.csrf.clone();
    assert_reads(&desk.submit(&letters, "Replay", &[("csrf", &csrf)]).await, 403, "viewer");
    assert_eq!(desk.billing.counts().await.dead, 1);
}
