//! The help page, which shows the first steps.

use super::common::*;

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let step = |title, note, method, path, body| {
        CodeBlock::block(title, note, curl(request, method, path, body))
    };
    let mut page = Page::new("help", t("Help"));
    page.lead = t("Producers publish to topics. Every group that subscribes to a topic gets each of its messages, and shares them among its consumers.").into();
    page.actions = vec![Item::button("OpenAPI", "./v1/openapi.json".into())];
    page.blocks = vec![
        step(
            t("1. Create a topic"),
            t("It keeps every message until a group has consumed it."),
            "PUT",
            "topics/orders",
            "{}",
        ),
        step(
            t("2. Create a group"),
            t("It decides on order, retries and limits."),
            "PUT",
            "groups/billing",
            r#"{"subscriptions": [{"topic": "orders"}]}"#,
        ),
        step(
            t("3. Publish"),
            t("The answer comes once the message is committed."),
            "POST",
            "topics/orders/messages",
            r#"{"key": "order-7", "body": {"state": "paid"}}"#,
        ),
        step(
            t("4. Receive"),
            t("You hold each message until its lease ends."),
            "POST",
            "groups/billing/receive",
            r#"{"max": 10, "wait": "20s"}"#,
        ),
        step(
            t("5. Acknowledge"),
            t(
                "Send the receipt back. Otherwise the message comes again, and in the end becomes a dead letter.",
            ),
            "POST",
            "groups/billing/ack",
            r#"{"receipts": ["RECEIPT"]}"#,
        ),
        CodeBlock::block(
            t("When a message fails"),
            t(
                "Open Dead letters and choose the group. Click a message to read its trace, mend the cause, and replay it. The command line does the same:",
            ),
            [cli(request, "get reasons billing"), cli(request, "replay billing --all")].join("\n"),
        ),
    ];
    Ok(page.into())
}
