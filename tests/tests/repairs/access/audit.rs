//! Searching the audit log.

use rowmq_tests::on_each_database;

use super::*;

on_each_database!(the_audit_log_is_searched_by_person_action_and_text);

async fn the_audit_log_is_searched_by_person_action_and_text(dialect: Dialect) {
    let rig = two_applications(dialect).await;
    let second = second_broker(&rig, dialect).await;
    let other = second.as_ref().unwrap_or(&rig.broker);
    let ann = session(&rig.broker, "ann", PASSWORD, &rig.broker).await;
    Topic::new(&ann, "orders").put(json!({"application": "shop", "owner": "Zoë 100%"})).await.ok();
    Topic::new(&ann, "returns").put(json!({"application": "shop"})).await.ok();
    rig.group("ledger").force_delete().await;

    let search = async |query: &str| {
        let page = other.http().get(&format!("/v1/audit?{query}")).await.ok();
        let next = page["next"].as_str().map(str::to_owned);
        (texts(&list(page, "entries"), "name").join(" "), next)
    };
    for (query, expected) in [
        ("by=ann", "returns orders"),
        ("by=user/ann&action=update", "orders"),
        ("by=an", ""),
        ("by=admin&action=delete", "ledger"),
        ("text=TURN", "returns"),
        ("text=ZO%C3%8B", "orders"),
        ("text=%25", "orders"),
        ("name=orders&by=admin", "orders"),
    ] {
        assert_eq!(search(query).await, (expected.into(), None), "{query}");
    }
    let (first, next) = search("by=ann&limit=1").await;
    let rest = search(&format!("by=ann&limit=1&cursor={}", next.unwrap())).await;
    assert_eq!((first.as_str(), rest), ("returns", ("orders".into(), None)));
    other.http().get("/v1/audit?action=burn").await.refused(400, "invalid");
}

#[tokio::test]
async fn a_search_of_a_long_log_takes_several_requests() {
    let rig = two_applications(Dialect::Sqlite).await;
    let copy_newest = "INSERT INTO rowmq_audit (id, name, entry) \
        WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 6000) \
        SELECT id + n, name, entry FROM numbers, (SELECT * FROM rowmq_audit ORDER BY id DESC LIMIT 1)";
    rig.database.connect().await.execute(copy_newest).await;
    let first = rig.http().get("/v1/audit?text=ledger").await.ok();
    assert_eq!(first["entries"], json!([]));
    let path = format!("/v1/audit?text=ledger&cursor={}", text(&first["next"]));
    let last = rig.http().get(&path).await.ok();
    assert_eq!(last["next"], Value::Null);
    assert_eq!(texts(&list(last, "entries"), "name"), ["ledger"]);
}
