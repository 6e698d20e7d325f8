//! Finding and changing stored messages, from the client and the command line.

use std::time::Duration;

use rowmq_api::{Action, Patch, Search, Selection, Status};
use rowmq_client::{Body, Message};
use rowmq_tests::eventually;
use serde_json::json;

use crate::{fixture::*, shell::Shell};

fn delayed(body: impl Into<Body>) -> Message {
    Message::new(body).delay(Duration::from_secs(3600))
}

#[tokio::test]
async fn the_client_searches_edits_retries_and_cancels() {
    let fixture = Fixture::new(json!({})).await;
    let client = &fixture.client;
    let kept = client.publish("t", delayed(vec![0xff, 0]).lookup_key("a&b=c")).await.unwrap();
    let cancelled = client.publish("t", delayed("no")).await.unwrap();
    assert!(client.cancel(cancelled).await.unwrap());
    assert!(client.message(cancelled).await.unwrap_err().is_not_found());

    let mut search = Search::default();
    search.key = Some("a&b=c".to_owned());
    let found = client.search(&search).await.unwrap().messages;
    assert_eq!((found[0].id, found[0].body()), (kept, Some(vec![0xff, 0].into())));

    let mut patch = Patch::default();
    patch.body = Some(Body::json(&json!({"n": 1})).unwrap());
    assert_eq!(client.edit_message(kept, &patch).await.unwrap().body(), patch.body);
    assert_eq!(client.act(Action::Retry, &search, &Selection::default()).await.unwrap(), 1);
    assert_eq!(texts(&fixture.take().await), [r#"{"n":1}"#]);
    assert!(!client.cancel(kept).await.unwrap());

    client.delete_message(kept).await.unwrap();
    let deleted = client.message(kept).await.unwrap();
    assert_eq!((deleted.status, deleted.body()), (Status::Deleted, None));
}

#[tokio::test]
async fn the_command_line_traces_purges_and_reports() {
    let fixture = Fixture::new(json!({})).await;
    let shell = Shell::at(&fixture.broker);
    fixture.publish(["a1\u{1b}[2J", "b1"].map(keyed)).await;
    let id = fixture.take().await[0].id.to_string();

    let listed = shell.ok(&["messages", "search", "--key", "a", "--status", "inFlight"]).await;
    assert!(
        listed.contains(&id) && listed.lines().count() == 2 && !listed.contains('\u{1b}'),
        "{listed}"
    );
    assert!(shell.ok(&["messages", "dead", &id]).await.starts_with("1 marked dead\n"));
    let trace = shell.ok(&["messages", "edit", &id, "--body", "mended"]).await;
    for expected in ["is dead", "mended", "attempt 1: withdrawn", "marked dead by an admin", "edit"]
    {
        assert!(trace.contains(expected), "{trace}");
    }
    assert_eq!(shell.ok(&["messages", "trace", &id]).await, trace);
    shell.fails(&["messages", "cancel", &id], "is not delayed").await;
    shell.fails(&["messages", "purge"], "select by ids").await;

    let purge = ["messages", "purge", "--topic", "t", "--older-than", "0s", "--dry-run"];
    assert!(shell.ok(&purge).await.starts_with("2 would be deleted\n"));
    assert!(shell.ok(&purge[..6]).await.starts_with("2 deleted\n"));
    assert_eq!(shell.ok(&["messages", "search", "--json"]).await, "");
    eventually("the report has a day", async || {
        shell.ok(&["report", "t", "--by", "day"]).await.contains("T00:00:00Z")
    })
    .await;
}
