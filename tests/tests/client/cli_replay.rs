//! `rowmq replay -f`

use rowmq_api::{Body, GroupSpec, Message, Receive};
use serde_json::{Value, json, value::RawValue};

use crate::{
    fixture::{Fixture, numbers, texts},
    shell::{Shell, words},
};

const REPLAY: &[&str] = &["replay", "g", "-f", "-"];
/// Its spaces, its order and its number would not survive being parsed and written again.
const SOURCE: &str = r#"{"z": 1.10,  "a": null}"#;

fn raw(json: &str) -> Body {
    Body::Json(RawValue::from_string(json.to_owned()).unwrap())
}

/// A group whose three dead letters have a JSON body, a text and bytes.
async fn with_dead_letters() -> (Fixture, Shell) {
    let fixture = Fixture::new(json!({})).await;
    let text = Message::new("broken 上").key("k").header("h", "old");
    fixture.publish([Message::new(raw(SOURCE)), text, Message::new(vec![0xff])]).await;
    fixture.kill("declined").await;
    let shell = Shell::at(&fixture.broker);
    (fixture, shell)
}

#[tokio::test]
async fn an_edited_export_reaches_only_its_group_and_only_once() {
    let (fixture, shell) = with_dead_letters().await;
    fixture
        .client
        .put_group("other", &GroupSpec::new(["t".parse().unwrap()]), false)
        .await
        .unwrap();
    let export = shell.ok(&words("get dead-letters g -o json")).await;
    let edited = shell.input(export.replace("broken", "mended").replace("\"old\"", "\"a,b=c\""));
    let checked = edited.ok(&words("replay g -f - --dry-run")).await;
    assert_eq!(checked, "3 would be replayed, 1 of them changed\n");
    assert_eq!(edited.ok(REPLAY).await, "3 replayed, 1 of them changed\n");

    let (count, note) = edited.notes(REPLAY).await;
    assert_eq!(count, "0 replayed, 0 of them changed\n");
    assert!(note.starts_with("note: 3 left out, as no longer dead in group g: "), "{note}");
    fixture.kill("again").await;
    let (_, note) = edited.notes(REPLAY).await;
    assert!(note.starts_with("note: 3 left out, as dead again since the file"), "{note}");

    let mut dead = fixture.dead_letters().await;
    dead.sort_by_key(|letter| letter.id);
    let bodies = Vec::from_iter(dead.iter().map(|letter| letter.body.clone()));
    assert_eq!(bodies, [raw(SOURCE), "mended 上".into(), vec![0xff].into()]);
    assert_eq!(dead[1].headers["h"], "a,b=c");
    let mut receive = Receive::default();
    receive.max = 3;
    let others = fixture.client.receive("other", &receive).await.unwrap().messages;
    assert_eq!((&*texts(&others)[1], &*others[1].headers["h"]), ("broken 上", "old"));
}

#[tokio::test]
async fn a_file_is_read_however_it_was_saved() {
    let (fixture, shell) = with_dead_letters().await;
    let json = shell.ok(&words("get dead-letters g -o json")).await.replace("broken", "mended");
    let yaml = shell.ok(&words("get dead-letters g -o yaml")).await.replace("broken", "mended");
    let items: Vec<&RawValue> = serde_json::from_str(&json).unwrap();
    let windows = format!("\u{feff}// checked\n{json}").replace('\n', "\r\n");
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for file in [
        utf16(&windows),
        windows.clone().into_bytes(),
        rowmq_api::indent_json(&json).into_bytes(),
        items.iter().map(|it| rowmq_api::compact_json(it.get()) + "\n").collect::<String>().into(),
        format!("{json}\u{feff}{json}").into_bytes(),
        utf16(&format!("\u{feff}{yaml}").replace('\n', "\r\n")),
    ] {
        let checked = shell.input(&file).ok(&words("replay g -f - --dry-run")).await;
        assert_eq!(checked, "3 would be replayed, 1 of them changed\n", "{}", file.escape_ascii());
    }
    assert_eq!(shell.input("[]").ok(REPLAY).await, "0 replayed, 0 of them changed\n");

    let without_headers = yaml.replace("  headers:\n    h: old\n", "").replace("z: 1.1", "z: 2");
    shell.input(without_headers).ok(REPLAY).await;
    let mut received = fixture.take().await;
    received.sort_by_key(|delivery| delivery.id);
    assert_eq!(received[0].body.parse::<Value>().unwrap(), json!({"a": null, "z": 2}));
    assert_eq!((&*texts(&received)[1], received[1].headers.len()), ("mended 上", 0));
}

#[tokio::test]
async fn one_fault_names_its_line_and_keeps_everything_dead() {
    let (fixture, shell) = with_dead_letters().await;
    fixture.set_topic(json!({"maxMessageBytes": 30})).await;
    let json = shell.ok(&words("get dead-letters g -o json")).await;
    let yaml = shell.ok(&words("get dead-letters g -o yaml")).await;
    let long = "x".repeat(31);
    for (file, old, new, expected) in [
        (&json, r#""key": "k""#, r#""key": "j""#, "key: differs from the dead letter's"),
        (&json, r#""key": "k""#, r#""key": "k", "tag": "new""#, "tag: differs"),
        (&json, r#""topic": "t""#, r#""topic": "u""#, "topic: differs"),
        (&json, r#""headers""#, r#""header""#, "header: is not a known field"),
        (&json, r#""old""#, "7", "headers.h: must be text, not 7; put it in quotes"),
        (&json, "broken 上", &long, "body: is 31 bytes long; the topic takes at most 30"),
        (&json, "/w==", "*", "bodyBase64: is not padded base64"),
        (&yaml, "key: k", "key: j", "key: differs"),
        (&yaml, "h: old", "h: 7", "headers.h: must be text"),
    ] {
        let line = 1 + file.lines().position(|line| line.contains(old)).unwrap();
        let expected = format!("error: standard input: line {line}: {expected}");
        shell.input(file.replacen(old, new, 1)).fails(REPLAY, &expected).await;
    }
    for (file, expected) in [
        (json.replace(r#""key": "k","#, ""), "key: differs"),
        (json.replace("broken", "a\"b"), "the JSON is broken at line "),
        (json.clone() + &json.replace("broken", "mended"), "id: is listed twice"),
        (shell.ok(&words("get dead-letters g")).await, "line 1: is not a dead letter"),
        (String::new(), "standard input: is empty"),
    ] {
        shell.input(file).fails(REPLAY, expected).await;
    }
    assert_eq!(fixture.counts().await.dead, 3);
}

#[tokio::test]
async fn a_long_file_goes_in_batches() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    fixture.publish(numbers(1100)).await;
    fixture.kill("declined").await;
    let export = shell.ok(&words("get dead-letters g --all -o json")).await;
    let letters: Vec<Value> = serde_json::from_str(&export).unwrap();
    let short = Value::from_iter(letters.iter().map(|it| json!({"id": it["id"], "body": "new"})));
    let replayed = shell.input(short.to_string()).ok(REPLAY).await;
    assert_eq!(replayed, "1100 replayed, 1100 of them changed\n");
    assert_eq!(texts(&fixture.take().await), ["new"; 1100]);
}

#[tokio::test]
async fn a_long_number_may_be_edited_but_not_rounded_on_the_way() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    let source = r#"{"order": 1886263624742207492, "rate": 0.12345678901234567890123, "s": "\""}"#;
    fixture.publish([raw(source)]).await;
    fixture.kill("declined").await;
    let json = shell.ok(&words("get dead-letters g -o json")).await;
    for rounded in ["1886263624742207500", "1.8862636247422075e+18"] {
        let file = json.replace("1886263624742207492", rounded);
        shell.input(file).fails(REPLAY, "body: has 1886263624742207492 rounded to").await;
    }
    let yaml = shell.ok(&words("get dead-letters g -o yaml")).await;
    shell.input(yaml.replace("order:", "id:")).fails(REPLAY, "too long for YAML").await;
    let edited = json.replace("1886263624742207492", "1886263624742207493");
    assert_eq!(shell.input(edited).ok(REPLAY).await, "1 replayed, 1 of them changed\n");
}
