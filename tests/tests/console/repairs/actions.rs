//! An action does what was confirmed, once.

use super::*;

on_each_database!(a_stale_button_changes_nothing, a_deletion_touches_only_what_it_has_counted);

async fn a_stale_button_changes_nothing(dialect: Dialect) {
    let mut desk = Desk::start(dialect).await;
    let id = &desk.kill(0..1, "timeout").await[0];
    let list = desk.open("dead-letters?name=billing").await;
    let page = desk.open(&format!("message?id={id}")).await;
    assert_reads(&desk.press(&page, "Replay").await, 200, "1 message replayed.");
    // It is dead again, but this is not the dead letter that the pages showed.
    give_up(&desk.billing, 1, "timeout").await;
    assert_reads(&desk.press(&page, "Replay").await, 412, "Nothing was changed");
    let fresh = desk.open("dead-letters?name=billing").await;
    assert_reads(&desk.press(&fresh, "Replay").await, 200, "This group has no dead letters.");
    desk.billing.consume(1).await;
    for stale in [&page, &list, &fresh] {
        assert_reads(&desk.press(stale, "Replay").await, 412, "is no longer dead");
    }

    desk.audit.nack(&desk.audit.take(1).await, json!({"delay": "1h"})).await;
    let page = desk.open(&format!("message?id={id}")).await;
    desk.press(&page, "Retry now").await;
    desk.audit.consume(1).await;
    assert_reads(&desk.press(&page, "Retry now").await, 412, "is no longer retrying");

    let id = &desk.orders.publish([json!({"body": 1, "delay": "1h"})]).await[0];
    let page = desk.open(&format!("message?id={id}")).await;
    let cancel = desk.follow(&page, "Cancel").await;
    assert_reads(&cancel, 200, "1 message for good. That includes 1 delayed message.");
    desk.press(&page, "Deliver now").await;
    for group in [&desk.billing, &desk.audit] {
        group.consume(1).await;
    }
    assert_reads(&desk.press(&page, "Deliver now").await, 412, "is no longer delayed");
    assert_reads(&desk.press(&cancel, "Delete").await, 412, "is no longer delayed");
    assert_eq!([desk.billing.counts().await, desk.audit.counts().await], [Counts::NONE; 2]);
}

async fn a_deletion_touches_only_what_it_has_counted(dialect: Dialect) {
    let mut desk = Desk::start(dialect).await;
    desk.kill(0..2, "timeout").await;
    desk.orders.publish(numbered(2..5)).await;
    let asked = desk.open("act?action=delete&group=billing&status=dead").await;
    assert_reads(&asked, 200, "This deletes 2 messages for billing only. Other groups keep them");
    assert!(!asked.html.contains("for good"));
    give_up(&desk.billing, 3, "timeout").await;
    assert_reads(&desk.press(&asked, "Delete").await, 200, "2 messages changed.");
    assert_reads(&desk.press(&asked, "Delete").await, 412, "Nothing was changed");
    assert_eq!(desk.billing.counts().await, Counts { dead: 3, ..Counts::NONE });

    // A group's Purge. One of its messages is replayed and consumed after the count.
    let ids = desk.orders.publish(numbered(5..6)).await;
    let asked = desk.open("act?group=billing&action=delete").await;
    assert_reads(&asked, 200, "This deletes 4 messages for billing only.");
    assert_eq!(texts(&desk.billing.consume(1).await, "id"), ids);
    assert_reads(&desk.press(&asked, "Delete").await, 200, "3 of the 4 messages changed.");
    assert_eq!(desk.billing.counts().await, Counts::NONE);
    assert_eq!(numbers(&desk.audit.consume(6).await), [0, 1, 2, 3, 4, 5]);
}

#[tokio::test]
async fn a_confirmation_counts_each_group_and_the_delayed_and_the_undecided() {
    let mut desk = Desk::start(Dialect::Sqlite).await;
    let half =
        json!({"producer": "checkout", "messages": [{"topic": "orders", "key": "u", "body": 0}]});
    desk.rig.http().post("/v1/transactions", half).await.ok();
    let list = desk.open("messages?key=u").await;
    let asked = desk.follow(&list, "Delete all that match").await;
    assert_reads(
        &asked,
        200,
        "1 message for good. That includes 1 message in undecided transactions.",
    );

    desk.orders.publish(keyed("u1 u2 u3")).await;
    desk.orders.publish([json!({"key": "u", "body": 0, "delay": "1h"})]).await;
    desk.billing.consume(1).await;
    assert_reads(&desk.open("act?action=done&key=u").await, 200, "Messages audit 3 billing 2");
    let asked = desk.open("act?action=delete&key=u").await;
    assert_reads(
        &asked,
        200,
        "5 messages for good. That includes 1 delayed message. That includes 1 message in",
    );

    // Neither a link nor a form without the time of its count changes anything.
    let link = "act?do=delete&key=u&confirmed=5&as-of=2099-01-01T00:00:00Z";
    assert_reads(&desk.open(link).await, 200, "This deletes");
    let unconfirmed = desk.admin.post("act?action=delete&key=u&confirmed=5", &[]).await;
    assert_reads(&desk.finish(unconfirmed).await, 200, "This deletes 5 messages");
    desk.orders.publish(keyed("u4")).await;
    assert_reads(&desk.press(&asked, "Delete").await, 200, "5 messages changed.");
    assert_eq!(words(&desk.billing.consume(1).await), "u4");
    assert_eq!(desk.billing.counts().await, Counts::NONE);
}

#[tokio::test]
async fn a_ticked_message_changes_only_as_its_list_showed_it() {
    let mut desk = Desk::start(Dialect::Sqlite).await;
    let ids = desk.kill(0..3, "timeout").await;
    desk.audit.consume(3).await;
    let lists = [
        ("group=billing&status=dead", "Replay"),
        ("status=dead", "Replay"),
        ("topic=orders", "Retry"),
    ];
    for (id, (query, label)) in ids.iter().zip(lists) {
        let list = desk.open(&format!("messages?{query}")).await;
        let ticked = [("id", id.as_str()), ("action", "retry")];
        let asked = desk.submit(&list, label, &ticked).await;
        assert!(words_of(&asked).ends_with("Group Messages billing 1"), "{}", words_of(&asked));
        assert_reads(&desk.press(&asked, label).await, 200, "1 message");
        desk.billing.consume(1).await;
        assert_reads(&desk.submit(&list, label, &ticked).await, 412, "Nothing was changed");
        assert_eq!(desk.audit.counts().await, Counts::NONE);
    }
}
