//! Publishing and editing one message.

use super::*;

on_each_database!(an_edit_stays_in_its_group_and_overwrites_no_newer_change);

#[tokio::test]
async fn a_form_publishes_once_and_asks_before_it_creates_a_topic() {
    let mut desk = Desk::start(Dialect::Sqlite).await;
    let form = desk.open("publish").await;
    let headers = "accept=a, b\r\nlink: http://h/?a=b";
    let typed =
        |topic, body| [("topic", topic), ("form", "text"), ("body", body), ("headers", headers)];
    for _ in 0..2 {
        assert_reads(
            &desk.submit(&form, "Publish", &typed("orders", "a")).await,
            200,
            "Published.",
        );
    }
    let other = desk.submit(&form, "Publish", &typed("orders", "b")).await;
    assert_reads(&other, 422, "has already published another message");
    assert_eq!(desk.billing.counts().await.ready, 1);
    desk.submit(&other, "Publish", &typed("orders", "b")).await;
    let messages = desk.billing.consume(2).await;
    assert_eq!(texts(&messages, "body"), ["a", "b"]);
    assert_eq!(messages[0]["headers"], json!({"accept": "a, b", "link": "http://h/?a=b"}));

    let form = desk.open("publish").await;
    let asked = desk.submit(&form, "Publish", &typed("ordres", "c")).await;
    assert_reads(&asked, 404, "there is no topic ordres");
    asked.assert_shows(404, r#"name="create" value="ordres""#);
    desk.rig.topic("ordres").get().await.assert_status(404);
    let ticked = |name| [&typed("refunds", "c")[..], &[("create", name)]].concat();
    let asked = desk.submit(&asked, "Publish", &ticked("ordres")).await;
    assert_reads(&asked, 404, "there is no topic refunds");
    let published = desk.submit(&asked, "Publish", &ticked("refunds")).await;
    assert_reads(&published, 200, "Published.");
}

#[tokio::test]
async fn a_due_time_can_be_a_time() {
    let mut desk = Desk::start(Dialect::Sqlite).await;
    let form = desk.open("publish").await;
    let mut typed = vec![("topic", "orders"), ("form", "text"), ("body", "a")];
    typed.extend([("deliverAt", "2090-01-01T09:00"), ("delay", "1h")]);
    assert_reads(&desk.submit(&form, "Publish", &typed).await, 400, "a delay or a time, not both");
    let page = desk.submit(&form, "Publish", &typed[..4]).await;
    assert_reads(&page, 200, "Due (UTC) 2090-01-01 09:00:00");
    let form = desk.follow(&page, "Edit").await;
    typed[3].1 = "2091-02-03T04:05:06";
    assert_reads(
        &desk.submit(&form, "Save", &typed[1..4]).await,
        200,
        "Due (UTC) 2091-02-03 04:05:06",
    );
}

async fn an_edit_stays_in_its_group_and_overwrites_no_newer_change(dialect: Dialect) {
    let mut desk = Desk::start(dialect).await;
    let id = &desk.orders.publish([json!({"body": "one\r\ntwo\r\n"})]).await[0];
    give_up(&desk.billing, 1, "Failed\n\tat run\nCaused by: Timeout").await;
    let page = desk.open(&format!("message?id={id}")).await;
    assert_reads(&page, 200, &format!("Message {id} Dead in billing"));
    page.assert_shows(200, "Failed\n\tat run\nCaused by: Timeout");
    let form = desk.follow(&page, "Edit").await;
    assert_reads(&form, 200, "Only billing gets these changes.");

    let typed = |body| [("form", "text"), ("body", body), ("attemptsLeft", "2")];
    let saved = desk.submit(&form, "Save", &typed("one\r\nfirst\r\n")).await;
    assert_reads(&saved, 200, "Body, as edited for billing 12 B one first");
    assert_reads(&desk.follow(&saved, "All groups").await, 200, "Body, as published 10 B one two");

    // Someone who left the body alone gets the newer one, and so does not put the old one back.
    let conflict = desk.submit(&form, "Save", &typed("one\r\ntwo\r\n")).await;
    conflict.assert_shows(412, "first\r\n</textarea>");
    let conflict = desk.submit(&form, "Save", &typed("one\r\nsecond\r\nthird\r\n")).await;
    assert_reads(&conflict, 412, "The body as it is now 12 B one first");
    assert_reads(&conflict, 412, "one second third");
    assert_eq!(desk.billing.dead_letters().await[0]["body"], "one\r\nfirst\r\n");

    let saved = desk.submit(&conflict, "Save anyway", &typed("one\r\nsecond\r\nthird\r\n")).await;
    desk.press(&saved, "Replay").await;
    assert_eq!(desk.billing.consume(1).await[0]["body"], "one\r\nsecond\r\nthird\r\n");
    assert_eq!(desk.audit.consume(1).await[0]["body"], "one\r\ntwo\r\n");
    assert_reads(&desk.submit(&form, "Save", &typed("too late")).await, 412, "too late");
}
