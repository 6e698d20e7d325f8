//! What the command line shows: whole lists or a note, managers, and errors in its own words.

use rowmq_api::TopicSpec;
use serde_json::{Value, json};

use crate::{
    fixture::{Fixture, numbers},
    shell::{Shell, cells, words},
};

#[tokio::test]
async fn a_list_that_is_cut_says_so_and_all_shows_the_rest() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    fixture.publish(numbers(1250)).await;
    fixture.kill("declined").await;
    for _ in 0..3 {
        let prepare = json!({"producer": "p", "messages": [{"topic": "t", "body": 1}]});
        fixture.broker.http().post("/v1/transactions", prepare).await.json();
    }
    for (list, limit, total) in [
        ("get dead-letters g", 100, 1250),
        ("messages search --status dead", 100, 1250),
        ("transactions", 2, 3),
        ("get audit", 1, 2),
    ] {
        let flag = if limit == 100 { String::new() } else { format!("--limit {limit}") };
        let (table, note) = shell.notes(&words(&format!("{list} {flag}"))).await;
        assert_eq!(note, format!("note: the list is cut after {limit}; add --all for the rest\n"));
        assert_eq!(cells(&table).len(), limit, "{list}");
        for whole in ["--all".to_owned(), format!("--limit {total}")] {
            let table = shell.ok(&words(&format!("{list} {whole}"))).await;
            assert_eq!(cells(&table).len(), total, "{list} {whole}");
        }
    }
    let (lines, note) = shell.notes(&words("messages search --status dead -o json")).await;
    assert_eq!((lines.lines().count(), note.lines().count()), (100, 1));
}

#[tokio::test]
async fn one_object_is_shown_with_its_manager_and_manifests_can_share_a_file() {
    let fixture = Fixture::new(json!({})).await;
    let (shell, managed) = (Shell::at(&fixture.broker), fixture.client.managed_by("ops/a"));
    managed.put_topic("orders", &TopicSpec::default()).await.unwrap();
    let group = fixture.client.get_group("g").await.unwrap();
    managed.put_group("billing", &group, false).await.unwrap();
    for command in ["get topics orders", "get groups billing"] {
        let table = shell.ok(&words(command)).await;
        let [row] = &cells(&table)[..] else { panic!("{table}") };
        assert_eq!(row.last(), Some(&"ops/a"));
    }

    let mut file = String::new();
    for command in ["get topic t -o yaml", "get groups -o yaml"] {
        file += &shell.ok(&words(command)).await;
    }
    let applied = shell.input(file).ok(&words("apply -f -")).await;
    assert_eq!(applied, "topic/t unchanged\ngroup/billing unchanged\ngroup/g unchanged\n");
}

#[tokio::test]
async fn an_error_names_the_flag_or_the_line_of_the_file() {
    let fixture = Fixture::new(json!({})).await;
    fixture.set_topic(json!({"maxMessageBytes": 5})).await;
    let shell = Shell::at(&fixture.broker);
    for (command, expected) in [
        ("messages search --older-than 99999d", "error: --older-than: must be from 0s to"),
        (
            "messages search --status prepared",
            "--status: is not searched; run `rowmq transactions`",
        ),
        ("messages search --status gone", "must be one of "),
        ("messages search --from noon", "must be a time with its zone, such as 2030"),
        ("messages search --limit many", "must be a whole number"),
        ("messages edit 7", "--body"),
    ] {
        shell.fails(&words(command), expected).await;
    }
    for (file, expected) in [
        ("[\n{\"body\": 1},\n{\"body\": 2,\n\"key\": 7}]", "line 4: [1].key: must be text, not 7;"),
        ("\n[{\"body\": 1},]", "the JSON is broken at line 2, column 14"),
        ("\n{\"key\": \"k\",\n\"body\": \"too long\"}", "line 3: body: is 8 bytes long"),
        ("[{\"body\": 1},\n{\"body\": \"too long\"}]", "line 2: [1].body: is 8 bytes long"),
        ("{\"messages\": [\n{\"body\": 1, \"ttl\": 5}]}", "line 2: messages[0].ttl: must be a dur"),
        ("7", "line 1: is not a message"),
    ] {
        shell.input(file).fails(&words("publish t --format message"), expected).await;
    }
    assert_eq!(fixture.counts().await.ready, 0);
}

#[tokio::test]
async fn headers_keep_their_commas_and_a_due_time_can_be_a_time() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    let id =
        shell.ok(&words("publish t a -H to=x=1,y=2 --deliver-at 2100-01-01T08:00:00+08:00")).await;
    let edit = format!("messages edit {id} --deliver-at 2101-01-01T00:00:00Z -o json");
    let edited: Value = shell.ok(&words(&edit)).await.parse().unwrap();
    assert_eq!(edited["headers"], json!({"to": "x=1,y=2"}));
    assert_eq!(edited["dueAt"], "2101-01-01T00:00:00Z");
}
