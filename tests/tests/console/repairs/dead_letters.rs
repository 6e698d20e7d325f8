//! Dead letters by reason, and mending them.

use super::*;

const STACK: &str = "IllegalState: no price\r\n\tat Billing.run\nCaused by: Timeout";

on_each_database!(the_dead_letters_of_a_reason_are_listed_exported_mended_and_deleted);

async fn the_dead_letters_of_a_reason_are_listed_exported_mended_and_deleted(dialect: Dialect) {
    let mut desk = Desk::start(dialect).await;
    let reason = format!("{STACK}{}", "\n\tat more".repeat(400));
    let ids = desk.kill(0..3, &reason).await;
    let others = desk.kill(3..5, "").await;
    let page = desk.open("dead-letters?name=billing").await;
    assert_reads(&page, 200, "IllegalState: no price …");
    page.assert_shows(200, &reason);

    let list = desk.follow(&page, "List").await;
    assert!(ids.iter().all(|id| list.html.contains(id)) && !list.html.contains(&others[0]));
    let export = desk.follow(&page, "Export").await;
    assert_eq!(
        export.headers["content-disposition"],
        r#"attachment; filename="billing-dead-letters.jsonl""#
    );
    let lines = export.html.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert_eq!(Vec::from_iter(lines), desk.billing.dead_letters().await[..3]);

    let form = desk.follow(&page, "Mend from a file").await;
    let broken = export.html.replace(r#""body":1"#, r#""body":one"#);
    let refused = desk.submit(&form, "Mend and replay", &[("file", &broken)]).await;
    assert_reads(&refused, 400, "Line 2: is not JSON");
    assert_reads(&refused, 400, r#""body":one"#);
    desk.billing.replay(json!({"ids": [ids[2]]})).await;
    desk.billing.consume(1).await;
    let form = desk.follow(&page, "Mend from a file").await;
    let mended =
        r#"{"id": "1"}"#.to_owned() + "\n" + &export.html.replace(r#""body":"#, r#""body":7"#);
    let report = desk.submit(&form, "Mend and replay", &[("file", &mended)]).await;
    assert_reads(&report, 200, "2 messages replayed.");
    assert_reads(&report, 200, &format!("Line Id 1 1 4 {}", ids[2]));
    let held = desk.billing.take(2).await;
    assert_eq!(numbers(&held), [70, 71]);
    desk.billing.nack(&held, json!({"dead": true, "reason": "again"})).await;
    let repeated = desk.submit(&form, "Mend and replay", &[("file", &mended)]).await;
    assert_reads(&repeated, 412, "Nothing was changed");

    desk.billing.replay(json!({"ids": [ids[0]]})).await;
    let page = desk.open("dead-letters?name=billing").await;
    let asked = desk.follow(&page, "Delete 2").await;
    assert_reads(&asked, 200, "No reason given This deletes 2 messages for billing only.");
    desk.press(&asked, "Delete").await;
    let asked = desk.follow(&page, "Replay 1").await;
    assert_reads(&desk.press(&asked, "Replay").await, 200, "This group has no dead letters.");
    assert_reads(&desk.press(&asked, "Replay").await, 412, "Nothing was changed");
    assert_eq!(numbers(&desk.billing.consume(2).await), [70, 71]);
    assert_eq!(numbers(&desk.audit.consume(5).await), [0, 1, 2, 3, 4]);
}

#[tokio::test]
async fn a_sampled_figure_says_so_and_its_replay_and_its_export_are_complete() {
    let mut desk = Desk::start(Dialect::Sqlite).await;
    desk.kill(0..5100, STACK).await;
    let page = desk.open("dead-letters?name=billing").await;
    assert_reads(&page, 200, "a sample of 5,001 of the 5,100 dead letters");
    assert_eq!(desk.follow(&page, "Export all").await.html.lines().count(), 5100);
    let asked = desk.follow(&page, "Replay at least 5,001").await;
    assert_reads(&asked, 200, "This gives 5,100 dead letters back to billing");
    assert_reads(&desk.open("replay?name=billing").await, 200, "This gives 5,100 dead letters");
    desk.kill(0..1, STACK).await;
    assert_reads(&desk.press(&asked, "Replay").await, 200, "5,100 messages replayed.");
    assert_eq!(desk.billing.counts().await, Counts { ready: 5100, dead: 1, ..Counts::NONE });
}

#[tokio::test]
async fn a_subscriber_repairs_its_dead_letters_of_a_shared_topic_and_meets_no_refusal() {
    let mut desk = Desk::start(Dialect::Sqlite).await;
    let shared = json!({"application": "shop", "subscriptions": [{"topic": "payments"}]});
    desk.rig.add_group("refunds", shared).await;
    let ids =
        desk.rig.topic("payments").publish([json!({"body": 1, "key": "k", "tag": "t"})]).await;
    give_up(&desk.rig.group("refunds"), 1, "timeout").await;
    desk.admin =
        Visitor::signed_in(&desk.rig.broker, &[("user", "ann"), ("password", PASSWORD)]).await;

    let letters = desk.open("dead-letters?name=refunds").await;
    let list = desk.follow(&letters, "Browse all").await;
    let message = desk.follow(&list, &ids[0]).await;
    assert!(desk.follow(&message, "k").await.html.contains(&ids[0]));
    let asked = desk.follow(&letters, "Replay all").await;
    for page in [&letters, &list, &message, &asked] {
        assert!(!page.html.contains("ledger"));
        for link in page.html.split_once("<main").unwrap().1.split("<a").skip(1) {
            let link = attribute(link, "href");
            assert_eq!(desk.open(&link).await.status, 200, "{link}");
        }
    }
    assert_reads(&desk.press(&message, "Replay").await, 200, "1 message replayed.");
}
