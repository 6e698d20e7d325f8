//! A seek does what its preview said.

use super::*;

on_each_database!(a_seek_does_what_its_preview_said_or_previews_again);

async fn a_seek_does_what_its_preview_said_or_previews_again(dialect: Dialect) {
    let mut desk = Desk::start(dialect).await;
    desk.orders.publish(numbered(0..7)).await;
    desk.billing.consume(2).await;
    let back = desk.open("seek?name=billing&to=time&time=2020-01-01T09:00").await;
    assert_reads(&back, 200, "Move to 2020-01-01 09:00:00 UTC");
    assert_reads(&back, 200, "skips 0 unconsumed messages, and delivers 2 messages again");
    assert!(!back.html.contains("<select"), "controls beside a confirmation could be changed");
    desk.follow(&back, "Go back").await.assert_shows(200, r#"value="2020-01-01T09:00:00""#);

    let end = desk.open("seek?name=billing&to=latest").await;
    assert_reads(&end, 200, "skips 5 unconsumed messages, and delivers 0 messages again");
    desk.orders.publish(numbered(7..10)).await;
    assert_reads(&desk.press(&end, "Seek").await, 200, "The group has been moved.");
    assert_eq!(desk.billing.counts().await.ready, 3);

    assert_reads(&desk.press(&end, "Seek").await, 412, "This is a new preview.");
    let again = desk.press(&back, "Seek").await;
    assert_reads(&again, 412, "delivers 7 messages again");
    assert_eq!(desk.billing.counts().await.ready, 3);
    desk.press(&again, "Seek").await;
    assert_eq!(desk.billing.counts().await.ready, 10);
}
