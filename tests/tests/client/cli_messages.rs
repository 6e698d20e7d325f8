//! `rowmq publish` and `consume`.

use std::{
    fs::{self, File},
    process::Stdio,
};

use nix::sys::signal::Signal;
use rowmq_api::Body;
use rowmq_tests::{Dialect, PATIENCE, Process, eventually_eq, temp_dir};
use serde_json::{Value, json};
use tokio::{io::AsyncWriteExt, process::Command, time::timeout};

use crate::{
    fixture::{Fixture, numbers, texts},
    shell::Shell,
};

#[tokio::test]
async fn arguments_are_published_with_their_options() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    let ids =
        shell.ok(&["publish", "t", "a b", "-1", "-k", "k", "--tag", "x", "-H", "h=1=2"]).await;
    shell.ok(&["publish", "t", "not yet", "--delay", "1h"]).await;
    shell
        .fails(&["publish", "t", "--format", "json", "1", "{"], "message 2: the JSON is broken")
        .await;

    let stored = fixture.take().await;
    assert_eq!(texts(&stored), ["a b", "-1"]);
    assert_eq!(ids, format!("{}\n{}\n", stored[0].id, stored[1].id));
    let last = &stored[1];
    let options = (last.key.as_deref(), last.tag.as_deref(), &*last.headers["h"]);
    assert_eq!(options, (Some("k"), Some("x"), "1=2"));
}

#[tokio::test]
async fn lines_are_published_as_they_are() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    shell.input(b"\xef\xbb\xbfone\r\n\n two \n\xff\x00\nlast").ok(&["publish", "t"]).await;
    let bodies: Vec<_> = fixture.take().await.into_iter().map(|one| one.body).collect();
    assert_eq!(bodies, [Body::from("one"), " two ".into(), vec![0xff, 0].into(), "last".into()]);

    let messages = "{\"body\": [1,  2], \"key\": \"own\"}\n{\"body\": \"x\"}\n";
    shell.input(messages).ok(&["publish", "t", "--format", "message", "--key", "default"]).await;
    let stored = fixture.take().await;
    assert_eq!(texts(&stored), ["[1,  2]", "x"]);
    assert_eq!(
        [&stored[0].key, &stored[1].key].map(|key| key.as_deref().unwrap()),
        ["own", "default"]
    );
}

#[tokio::test]
async fn a_file_is_published_however_it_was_saved() {
    let fixture = Fixture::new(json!({})).await;
    let (shell, folder) = (Shell::at(&fixture.broker), temp_dir());
    let file = folder.path().join("orders.json").display().to_string();
    let text = "\u{feff}# orders\r\n{\r\n  \"body\": \"上\"\r\n}\r\n \r\n[{\"body\": 1}, {\"body\": 2}]\r\n\
                // last\r\n{\"messages\": [{\"body\": 3}]}\r\n{\r\n  \"bdy\": 4\r\n}\r\n";
    fs::write(&file, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    let command = ["publish", "t", "--format", "message", "-f", &file];
    shell.fails(&command, "orders.json: line 10: bdy: is not a known field").await;
    assert_eq!(texts(&fixture.take().await), ["上", "1", "2", "3"]);
    shell.fails(&["publish", "t", "-f", "missing.txt"], "missing.txt: ").await;
    for (text, cause) in [(" \n", "holds no messages"), ("a\rb\r", "line 1: has CR and no LF")] {
        fs::write(&file, text).unwrap();
        shell.fails(&["publish", "t", "-f", &file], cause).await;
    }
    assert_eq!(fixture.counts().await.ready, 0);
}

#[tokio::test]
async fn publishing_stops_exactly_at_a_bad_line() {
    let fixture = Fixture::new(json!({})).await;
    fixture.set_topic(json!({"maxMessageBytes": 5})).await;
    for bad in ["not JSON", "[1, 2, 3]"] {
        let shell = Shell::at(&fixture.broker).input(format!("0\n1\n\n2\n{bad}\n3\n"));
        shell.fails(&["publish", "t", "--format", "json"], "line 5: ").await;
        assert_eq!(texts(&fixture.take().await), numbers(3));
    }
}

#[tokio::test]
async fn a_line_is_published_before_the_input_ends() {
    let fixture = Fixture::new(json!({})).await;
    let mut command = Command::from(Shell::at(&fixture.broker).command(&["publish", "t"]));
    let command = command.stdin(Stdio::piped()).stdout(Stdio::null()).kill_on_drop(true);
    let mut child = command.spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all(b"whole\nhal").await.unwrap();
    eventually_eq("what is ready", 1, async || fixture.counts().await.ready).await;
    child.stdin.as_mut().unwrap().write_all(b"ves").await.unwrap();
    assert!(child.wait().await.unwrap().success());
    assert_eq!(texts(&fixture.take().await), ["whole", "halves"]);
}

#[tokio::test]
async fn a_count_takes_no_more_than_it_prints() {
    let fixture = Fixture::new(json!({"mode": "Ordered"})).await;
    let (shell, lines) = (Shell::at(&fixture.broker), numbers(2500));
    let ids = shell.input(lines.join("\n")).ok(&["publish", "t", "--key", "k"]).await;
    assert_eq!(ids.lines().count(), 2500);
    assert_eq!(shell.ok(&["consume", "g", "-n", "150"]).await, lines[..150].join("\n") + "\n");

    let counts = fixture.counts().await;
    assert_eq!((counts.backlog, counts.in_flight), (2350, 0));
    let next: Value = shell.ok(&["consume", "g", "-n", "1", "-o", "json"]).await.parse().unwrap();
    assert_eq!((&next["body"], &next["attempt"]), (&json!("150"), &json!(1)));
}

#[tokio::test]
async fn a_new_group_is_made_from_its_topics_and_left_when_idle() {
    let fixture = Fixture::empty(Dialect::Sqlite).await;
    let shell = Shell::at(&fixture.broker);
    shell.ok(&["publish", "t", "--format", "json", "{\n\"a\": \"\\n\"}"]).await;
    shell.fails(&["consume", "g"], "g").await;
    let printed = shell.ok(&["consume", "g", "--topic", "t", "--idle", "0s", "-o", "json"]).await;
    let [line] = printed.lines().collect::<Vec<_>>()[..] else { panic!("{printed}") };
    assert_eq!(line.parse::<Value>().unwrap()["body"], json!({"a": "\n"}));
    assert_eq!(fixture.counts().await.backlog, 0);
}

#[tokio::test]
async fn what_cannot_be_written_is_not_acknowledged() {
    let fixture = Fixture::new(json!({})).await;
    fixture.publish(numbers(5)).await;
    let closed_pipe = Stdio::from(std::io::pipe().unwrap().1);
    let full_disk = Stdio::from(File::create("/dev/full").unwrap());
    for (stdout, code) in [(closed_pipe, 0), (full_disk, 1)] {
        let mut command = Command::from(Shell::at(&fixture.broker).command(&["consume", "g"]));
        let status = command.stdout(stdout).stderr(Stdio::null()).kill_on_drop(true).status();
        assert_eq!(timeout(PATIENCE, status).await.unwrap().unwrap().code(), Some(code));
    }
    let kept = fixture.take().await;
    let mut bodies = texts(&kept);
    bodies.sort();
    assert_eq!(bodies, numbers(5));
    assert!(kept.iter().all(|one| one.attempt == 1));
}

#[tokio::test]
async fn a_signal_ends_consuming_cleanly() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut consume =
            Process::spawn("consume", &mut shell.command(&["consume", "g", "--name", "me"]));
        fixture.publish(["hello"]).await;
        eventually_eq("the output", "hello\n", async || consume.log()).await;
        assert!(shell.ok(&["get", "consumers", "g"]).await.contains("\nme "));
        consume.signal(signal);
        assert!(consume.wait().await.success());
        assert_eq!((fixture.counts().await.backlog, fixture.consumer_names().await.len()), (0, 0));
    }
}
