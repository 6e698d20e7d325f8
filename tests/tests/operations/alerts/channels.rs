//! What webhooks are sent, and what may be named.

use std::process::Command;

use rowmq_tests::{Dialect, Port, eventually, output, rowmq, run, temp_dir};
use serde_json::json;

use super::{hooks::Manner, *};

#[tokio::test]
async fn slack_and_dingtalk_get_their_own_forms() {
    let hooks = Hooks::start().await;
    // A key longer than a block of SHA-256 takes another path through HMAC.
    let secrets = [("short", "SEC1".to_owned()), ("long", format!("SEC{}", "f".repeat(64)))];
    let robot = |(name, secret): &(&str, String)| {
        merged(hooks.channel(name, "DingTalk"), json!({"secret": secret}))
    };
    let channels = [hooks.channel("slack", "Slack"), robot(&secrets[0]), robot(&secrets[1])];
    let rig = rig_with(Dialect::Sqlite, json!({"channels": channels})).await;
    let settings = json!({"mode": "Ordered", "alerts": {"blockedFor": "0s"}});
    let (topic, group) = rig.declare(json!({}), settings).await;
    topic.publish([json!({"body": 1, "key": "<!channel> &\n订单"})]).await;
    group.nack(&group.take(1).await, json!({"delay": "1h"})).await;

    let slack = hooks.nth("slack", 1).await;
    assert!(text(&slack["text"]).starts_with("[RowMQ alert] Blocked: group billing\n"));
    assert!(text(&slack["text"]).contains(r#""&lt;!channel&gt; &amp;\n订单""#), "{slack}");
    assert_eq!(slack["mrkdwn"], false);
    for (name, secret) in secrets {
        let (body, query) = (hooks.nth(name, 1).await, hooks.get(name).query);
        assert_eq!(body["msgtype"], "text");
        assert!(text(&body["text"]["content"]).contains(r#""<!channel> &\n订单""#), "{body}");
        assert_eq!(query["access_token"], Hooks::SECRET);
        let script = r#"printf '%s\n%s' "$0" "$1" | openssl dgst -sha256 -hmac "$1" -binary | openssl base64"#;
        let mut sign = Command::new("sh");
        sign.args(["-c", script, &query["timestamp"], &secret]);
        assert_eq!(query["sign"], run(sign).await.trim());
    }
}

#[tokio::test]
async fn a_failing_channel_is_tried_again_and_holds_up_no_other() {
    let (hooks, closed) = (Hooks::start().await, Port::reserve());
    hooks.set("hanging", Manner::Hang);
    hooks.set("moved", Manner::RedirectToOps);
    hooks.set("robot", Manner::FailWith200);
    let mut channels =
        ["hanging", "moved", "ops"].map(|name| hooks.channel(name, "Webhook")).to_vec();
    channels.push(hooks.channel("robot", "DingTalk"));
    let away = json!({"url": format!("http://{closed}/{}", Hooks::SECRET)});
    channels.push(merged(hooks.channel("away", "Webhook"), away));
    let rig = rig_with(Dialect::Sqlite, json!({"channels": channels})).await;
    let (topic, group) = rig.declare(json!({}), json!({"alerts": {}})).await;
    kill_one(&topic, &group).await;

    let retried = async || ["moved", "robot"].iter().all(|name| hooks.get(name).attempts > 1);
    eventually("the refused notices are tried again", retried).await;
    hooks.expect(&["Firing DeadLetters"]).await;
    hooks.set("robot", Manner::Accept);
    hooks.nth("robot", 1).await;
    eventually("the log says why", async || rig.broker.log().contains("Connection refused")).await;
    assert!(!rig.broker.log().contains(Hooks::SECRET));
}

#[tokio::test]
async fn an_author_names_only_what_is_configured() {
    let (hooks, closed) = (Hooks::start().await, Port::reserve());
    let url = format!("smtp://{closed}");
    let mail = json!({"url": url, "from": "mq@example.com", "allowedDomains": ["example.com"]});
    let rig = rig_with(Dialect::Sqlite, merged(hooks.settings(), json!({"mail": mail}))).await;
    for (alerts, field) in [
        (json!({"channels": ["ops", "other"]}), "alerts.channels[1]"),
        (json!({"channels": [hooks.url("ops")]}), "alerts.channels[0]"),
        (json!({"url": hooks.url("ops")}), "alerts.url"),
        (json!({"email": ["a@EXAMPLE.com", "a@example.com.example"]}), "alerts.email[1]"),
        (json!({"email": ["a@notexample.com"]}), "alerts.email[0]"),
        (json!({"email": ["a@example.com\r\nBcc: b@example.com"]}), "alerts.email[0]"),
        (json!({"failures": 0}), "alerts.failures"),
        (json!({"remindEvery": "1ms"}), "alerts.remindEvery"),
    ] {
        rig.topic("orders").put(json!({"alerts": alerts})).await.assert_invalid(field);
        rig.group("billing").put(json!({"alerts": alerts})).await.assert_invalid(field);
    }
}

#[tokio::test]
async fn a_bad_setting_is_named_without_its_secret() {
    let folder = temp_dir();
    for (flag, value, field) in [
        ("--alerts", "channels: ['https://hunter2.example']", "alerts.channels[0]"),
        ("--alerts", "channels: [{name: a, type: Slack, url: hunter2}]", "alerts.channels[0].url"),
        (
            "--alerts",
            "channels: [{name: a, type: Slack, url: {env: UNSET}}]",
            "alerts.channels[0].url",
        ),
        ("--alerts", "channels: [{name: a, type: Email, to: [a@b]}]", "alerts.channels[0].type"),
        ("--alerts", "mail: {url: 'hunter2://host', from: a@b}", "alerts.mail.url"),
        (
            "--remotes",
            "[{name: a, url: 'http://a:hunter2@localhost', groupPrefix: p, topics: [t]}]",
            "remotes[0].url",
        ),
        (
            "--remotes",
            "[{name: a, url: 'http://localhost', groupPrefix: p, topics: []}]",
            "remotes[0].topics",
        ),
    ] {
        let mut command = rowmq();
        command.current_dir(folder.path()).args(["serve", "--listen", "127.0.0.1:0", flag, value]);
        let said = String::from_utf8(output(command).await.stderr).unwrap();
        assert!(
            said.starts_with(&format!("error: {field}: ")) && !said.contains("hunter2"),
            "{said}"
        );
    }
}
