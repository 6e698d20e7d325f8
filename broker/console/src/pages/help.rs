//! The help page, which shows the first steps.

use super::{
    commands::{Example, login},
    common::*,
};

pub(super) async fn show(request: &PageRequest) -> Result<PageResponse> {
    let mut page = Page::new("help", t("Help"));
    page.lead = t("Producers publish to topics. Every group that subscribes to a topic gets each of its messages, and shares them among its consumers.").into();
    page.actions = vec![Item::button("OpenAPI", "./v1/openapi.json".into())];
    page.blocks.extend(login(request).map(|command| {
        let note = t("This reads your password, and keeps a token for the commands below.");
        CodeBlock::block(t("Sign in"), note, command)
    }));
    match Example::new(request) {
        Some(example) => page.blocks.extend(first_steps(request, &example)),
        None => page.add(CodeBlock::block(
            t("First steps"),
            t("You cannot create topics or groups. These commands list those that you may see:"),
            ["topics", "groups"].map(|path| curl(request, "GET", path, "")).join("\n"),
        )),
    }
    Ok(page.into())
}

fn first_steps(request: &PageRequest, example: &Example) -> [Block; 6] {
    let group = &example.group;
    let as_group = |verb, body| curl(request, "POST", &format!("groups/{group}/{verb}"), body);
    [
        CodeBlock::block(
            t("1. Create a topic"),
            t("It keeps every message until a group has consumed it."),
            example.create_topic(),
        ),
        CodeBlock::block(
            t("2. Create a group"),
            t("It decides on order, retries and limits."),
            example.create_group(&example.topic),
        ),
        CodeBlock::block(
            t("3. Publish"),
            t("The answer comes once the message is committed."),
            example.publish(r#"{"key": "order-7", "body": {"state": "paid"}}"#),
        ),
        CodeBlock::block(
            t("4. Receive"),
            t("You hold each message until its lease ends."),
            as_group("receive", r#"{"max": 10, "wait": "20s"}"#),
        ),
        CodeBlock::block(
            t("5. Acknowledge"),
            t(
                "Send the receipt back. Otherwise the message comes again, and in the end becomes a dead letter.",
            ),
            as_group("ack", r#"{"receipts": ["RECEIPT"]}"#),
        ),
        CodeBlock::block(
            t("When a message fails"),
            t(
                "Open Dead letters and choose the group. Click a message to read its trace, mend the cause, and replay it. The command line does the same:",
            ),
            [format!("get reasons {group}"), format!("replay {group} --all")]
                .map(|it| cli(request, &it))
                .join("\n"),
        ),
    ]
}
