//! Actions from the command line and the client: each does what was counted, once, in its group.

use rowmq_api::{Action, GroupSpec, Search, Selection, Status};
use rowmq_client::Client;
use rowmq_tests::{Broker, Database, Dialect, PATIENCE, Relay, eventually_eq};
use serde_json::{Value, json};

use crate::{
    fixture::{Fixture, numbers},
    shell::{Shell, cells, words},
};

/// The groups `g` and `other`, which both consume `t`.
async fn with_two_groups() -> (Fixture, Shell) {
    let fixture = Fixture::new(json!({})).await;
    fixture
        .client
        .put_group("other", &GroupSpec::new(["t".parse().unwrap()]), false)
        .await
        .unwrap();
    let shell = Shell::at(&fixture.broker);
    (fixture, shell)
}

/// A dry run's figures, and the flags that it says to use.
async fn dry_run(shell: &Shell, command: &str) -> (String, String) {
    let printed = shell.ok(&words(&format!("{command} --dry-run"))).await;
    let (figures, advice) = printed.rsplit_once("To ").unwrap_or_else(|| panic!("{printed}"));
    (figures.to_owned(), advice.split_once("--dry-run with ").unwrap().1.to_owned())
}

#[tokio::test]
async fn a_purge_by_reason_takes_what_was_counted_from_one_group() {
    let (fixture, shell) = with_two_groups().await;
    for reason in ["declined", "timeout"] {
        fixture.publish(numbers(2)).await;
        fixture.kill(reason).await;
    }
    for list in ["get dead-letters g", "messages search"] {
        assert_eq!(cells(&shell.ok(&words(&format!("{list} --reason timeout"))).await).len(), 2);
    }
    let purge = "messages purge --group g --reason timeout";
    let (figures, flags) = dry_run(&shell, purge).await;
    assert_eq!(figures, "2 would be deleted\n  in group g: 2\nOther groups keep these messages.\n");
    fixture.publish(numbers(3)).await;
    fixture.kill("timeout").await;
    for count in ["2 deleted\n", "0 deleted\n"] {
        assert!(shell.ok(&words(&format!("{purge} {flags}"))).await.starts_with(count));
    }
    assert_eq!(fixture.counts().await.dead, 5);
    assert_eq!(fixture.client.stats("other").await.unwrap().counts.ready, 7);
    assert!(shell.ok(&words("messages purge -h")).await.contains("other groups keep them"));
}

#[tokio::test]
async fn an_erasure_prints_its_figures_for_each_group() {
    let (fixture, shell) = with_two_groups().await;
    shell.ok(&words("publish t a b --key ann")).await;
    shell.ok(&words("publish t c --key ann --delay 1h")).await;
    let prepare = json!({"producer": "p", "messages": [{"topic": "t", "body": 1, "key": "ann"}]});
    fixture.broker.http().post("/v1/transactions", prepare).await.json();
    assert_eq!(
        shell.ok(&words("messages delete --key ann")).await,
        "4 deleted\n  in group g: 2\n  in group other: 2\n  delayed: 1\n  \
         in undecided transactions: 1\n  erased for every group: 4\n"
    );
}

#[tokio::test]
async fn a_seek_does_what_its_dry_run_has_printed() {
    let (fixture, shell) = with_two_groups().await;
    fixture.publish(numbers(5)).await;
    let (figures, flags) = dry_run(&shell, "seek g latest").await;
    assert_eq!(figures, "the backlog would go from 5 to 0\n  skipped: 5\n  coming again: 0\n");
    fixture.publish(numbers(3)).await;
    let seek = format!("seek g latest {flags}");
    let moved = shell.ok(&words(&seek)).await;
    assert_eq!(moved, "group/g moved to latest\n  skipped: 5\n  coming again: 0\n");
    assert_eq!(fixture.counts().await.ready, 3);
    assert!(shell.ok(&words("seek g earliest")).await.ends_with("skipped: 0\n  coming again: 5\n"));
    shell.fails(&words(&seek), "group/g: ").await;
    assert_eq!(fixture.counts().await.ready, 8);
}

#[tokio::test]
async fn an_edit_stays_in_its_group_and_can_name_a_version() {
    let (fixture, shell) = with_two_groups().await;
    let id = shell.ok(&words("publish t old")).await;
    fixture.kill("declined").await;
    let get = async |group: &str| -> Value {
        shell
            .ok(&words(&format!("messages get {id} --group {group} -o json")))
            .await
            .parse()
            .unwrap()
    };
    let version = get("g").await["version"].as_str().unwrap().to_owned();
    assert!(shell.ok(&words(&format!("messages get {id} --group g"))).await.contains(&version));
    let edit = |body| format!("messages edit {id} --group g --body {body} --if-match {version}");
    assert!(shell.ok(&words(&edit("new"))).await.contains("dead (edited)"));
    shell.fails(&words(&edit("lost")), "has changed since it was read").await;
    assert_eq!([&get("g").await["body"], &get("other").await["body"]], ["new", "old"]);
}

#[tokio::test]
async fn a_retry_whose_reply_is_lost_is_not_repeated() {
    let fixture = Fixture::new(json!({})).await;
    let relay = Relay::to(fixture.broker.url()).await;
    let builder = Client::builder([&relay.url]).discover_every(None);
    let client = builder.timeout(PATIENCE).retry_for(PATIENCE).build().unwrap();
    let consume = async || {
        let receipts = fixture.take().await.into_iter().map(|it| it.receipt).collect();
        fixture.client.ack("g", receipts).await.unwrap();
    };
    let ids = fixture.client.publish_batch("t", numbers(2)).await.unwrap();
    consume().await;
    let (mut search, all) = (Search::default(), Selection::default());
    (search.group, search.status) = (Some("g".parse().unwrap()), Some(Status::Done));

    // The messages are consumed again between the attempt that retries them and the next attempt.
    relay.lose_answers("status=done", usize::MAX);
    let meanwhile = async {
        eventually_eq("what is retried", 2, async || fixture.counts().await.ready).await;
        consume().await;
        relay.lose_answers("status=done", 0);
    };
    let (retried, ()) = tokio::join!(client.act(Action::Retry, &search, &all), meanwhile);
    assert_eq!((retried.unwrap(), fixture.counts().await.ready), (0, 0));

    // A second attempt with a limit would take the next message.
    search.limit = Some(1);
    relay.lose_answers("status=done", 1);
    client.act(Action::Retry, &search, &all).await.unwrap_err();
    assert_eq!(fixture.counts().await.ready, 1);

    // An id that misses the conditions is left out.
    search.limit = None;
    assert_eq!(client.act(Action::Retry, &search, &Selection::ids(ids)).await.unwrap(), 1);
}

#[tokio::test]
async fn each_step_of_a_dry_run_has_the_time_of_the_first() {
    let fixture = Fixture::new(json!({})).await;
    let relay = Relay::to(fixture.broker.url()).await;
    fixture.publish(numbers(5)).await;
    let next = &fixture.broker.http().get("/v1/messages?topic=t&limit=1").await.ok()["next"];
    // The second step counts nothing, because every message is newer than this first step.
    let first = json!({"count": 7, "asOf": "2001-01-01T00:00:00Z", "next": next});
    relay.answer("delete?topic=t HTTP", "200 OK", &first.to_string());
    let printed = format!("messages delete --topic t --dry-run --url {}", relay.url);
    let printed = Shell::at(&fixture.broker).ok(&words(&printed)).await;
    assert!(printed.starts_with("7 would be deleted\n"), "{printed}");
    assert_eq!(relay.count("cursor="), 1);
}

#[tokio::test]
async fn read_only_access_is_given_and_found_in_the_audit_log() {
    let database = Database::new(Dialect::Sqlite).await;
    let broker = Broker::on(&database).token("admin").start().await;
    let admin = Shell::at(&broker).env("ROWMQ_TOKEN", "admin");
    admin.ok(&words("consume g --topic t --idle 0s")).await;
    admin.ok(&words("pause g")).await;
    let reader = admin.env("ROWMQ_TOKEN", admin.ok(&words("token grafana --read")).await.trim());
    assert_eq!(
        cells(&admin.ok(&words("get token grafana")).await),
        [["grafana", "-", "-", "true", "-"]]
    );
    for command in ["get groups", "get group g"] {
        assert_eq!(cells(&reader.ok(&words(command)).await)[0][3], "true", "{command}");
    }
    reader.fails(&words("get dead-letters g"), "grafana").await;
    admin.input("a long passphrase").ok(&words("user vera --viewer --password-stdin")).await;
    assert_eq!(cells(&admin.ok(&words("get users")).await), [["vera", "Viewer", "-"]]);

    for (filter, count) in
        [("--by admin --action create --text GRAF", 1), ("--by vera", 0), ("--action delete", 0)]
    {
        let found = admin.ok(&words(&format!("get audit {filter}"))).await;
        assert_eq!(cells(&found).len(), count, "{filter}: {found}");
    }
}
