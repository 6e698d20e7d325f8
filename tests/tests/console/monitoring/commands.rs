//! What a page offers to copy works.

use std::process::Command;

use rowmq_tests::{binary, output};

use super::*;

/// Runs the text of each `pre` on the page in a shell that is given ann's password.
async fn run_commands(shown: &Shown) -> String {
    let commands = parts(&shown.html, "<pre>", "</pre>").join("\n");
    // The example has no real receipt.
    let lines = Vec::from_iter(commands.lines().filter(|line| !line.contains("RECEIPT")));
    let script = lines.join("\n").replace("curl ", "curl --noproxy '*' --fail-with-body -sS ");
    let script = script.replace("$(rowmq ", &format!("$(echo '{PASSWORD}' | rowmq "));
    let rowmq = format!("rowmq() {{ '{}' \"$@\"; }}", binary("rowmq").display());
    let mut shell = Command::new("bash");
    shell.args(["-ec", &format!("{rowmq}\n{script}")]);
    let ran = output(shell).await;
    assert!(ran.status.success(), "{script}: {ran:?}");
    String::from_utf8(ran.stdout).unwrap()
}

#[tokio::test]
async fn a_members_first_steps_work() {
    let rig = two_applications(Dialect::Sqlite).await;
    let mut ann = member(&rig).await;
    for (application, page, expected) in [
        ("new", "", "\"ids\""),
        ("newer", "topics", "\"newer\""),
        ("newest", "groups", "newest.orders"),
        ("bank", "help", "\"state\": \"paid\""),
    ] {
        rig.http().put(&format!("/v1/applications/{application}"), json!({})).await.ok();
        rig.http().put("/v1/users/ann", json!({"applications": [application]})).await.ok();
        let said = run_commands(&ann.get(page).await).await;
        assert!(said.contains(expected), "{page}: {said}");
    }
    for page in ["tokens", "transactions", "messages", "applications"] {
        run_commands(&ann.get(page).await).await;
    }
    rig.http().put("/v1/users/ann", json!({"role": "Viewer"})).await.ok();
    assert!(run_commands(&ann.get("help").await).await.contains("bank.billing"));
}

#[tokio::test]
async fn a_command_has_the_prefix_that_a_proxy_has_removed() {
    let rig = Rig::start(Dialect::Sqlite).await;
    let url = rig.broker.url();
    for (header, value, prefix) in [
        ("x-forwarded-prefix", "/tools/mq/".into(), "/tools/mq"),
        ("referer", format!("{url}/tools/mq/topics?q=a/b"), "/tools/mq"),
        ("referer", "http://wiki.example/tools/page".into(), ""),
        ("x-forwarded-prefix", "/$(id)".into(), ""),
    ] {
        let page = rig.http().with_header(header, &value).get("/help").await.text;
        for command in [format!("PUT {url}{prefix}/v1/topics/"), format!("--url {url}{prefix}\n")] {
            assert!(page.contains(&command), "{value}: {page}");
        }
    }
}

#[tokio::test]
async fn two_copied_manifests_make_one_file() {
    let (rig, topic, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    let (mut visitor, mut copied) = (Visitor::new(&rig.broker), String::new());
    for page in ["topic?name=orders", "group?name=billing"] {
        let manifest = parts(&visitor.get(page).await.html, "<pre>", "</pre>").pop().unwrap();
        copied += manifest.trim_start();
    }
    group.force_delete().await;
    topic.force_delete().await;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, copied).unwrap();
    let mut apply = Command::new(binary("rowmq"));
    apply.args(["apply", "--url", rig.broker.url(), "-f"]).arg(file.path());
    let ran = output(apply).await;
    assert!(ran.status.success(), "{ran:?}");
    topic.get().await.ok();
    group.get().await.ok();
}
