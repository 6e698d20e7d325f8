//! The main job from end to end: `kubectl apply`, publish, consume, crash, lose nothing.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs, future,
};

use futures::future::{join_all, try_join_all};
use rowmq_api::{Mode, PageQuery};
use rowmq_client::{Client, Delivery, Failure, Message, MessageId};
use rowmq_kubernetes_tests::Namespace;
use rowmq_tests::{Broker, Database, Dialect, PATIENCE, eventually_eq, temp_dir, workspace_root};
use tokio::{sync::watch, time::timeout};
use tokio_util::sync::CancellationToken;

use crate::site::{TOKEN, guarded_broker, secret};

kubernetes_tests!(on_sqlite, on_postgres, on_mariadb);

/// Message `n` has the body `n` and the key `n % KEYS`.
const MESSAGES: usize = 20_000;
const KEYS: usize = 200;
const CONSUMERS: [&str; 3] = ["ann", "bob", "cyd"];
/// As in the quickstart's RetryPolicy.
const MAX_ATTEMPTS: u32 = 5;
/// The broker dies after this many calls of the handlers.
const CRASH_AT: usize = 5000;
/// How far the producer may lead the consumers, so that the crash finds both at work.
const LEAD: usize = 4000;

/// One call of a handler.
struct Call {
    number: usize,
    id: MessageId,
    attempt: u32,
    consumer: &'static str,
}

/// Every call so far, in the order in which they were made.
type Journal = watch::Sender<Vec<Call>>;

fn is_poison(number: usize) -> bool {
    number % 1999 == 7
}

impl Call {
    fn fails(&self) -> bool {
        is_poison(self.number) || (self.number.is_multiple_of(97) && self.attempt == 1)
    }
}

async fn on_sqlite() {
    nothing_is_lost(Dialect::Sqlite).await;
}

async fn on_postgres() {
    nothing_is_lost(Dialect::Postgres).await;
}

async fn on_mariadb() {
    nothing_is_lost(Dialect::MariaDb).await;
}

async fn nothing_is_lost(dialect: Dialect) {
    let database = Database::new(dialect).await;
    let mut victim = guarded_broker(&database).await;
    let survivor = match dialect {
        Dialect::Sqlite => None,
        _ => Some(guarded_broker(&database).await),
    };
    let urls: Vec<_> = survivor.iter().chain([&victim]).map(|b| b.url().to_owned()).collect();
    let client = || Client::builder(&urls).token(TOKEN).retry_for(PATIENCE).build().unwrap();
    let (kube, admin) = (Namespace::new().await, client());
    apply_quickstart(&kube, &victim).await;
    check_configuration(&kube, &admin).await;

    let (journal, stop) = (Journal::default(), CancellationToken::new());
    let consumers = join_all(CONSUMERS.map(|name| consume(client(), name, &journal, &stop)));
    let crash = async {
        wait_for_calls(&journal, CRASH_AT).await;
        victim.kill();
        assert!(journal.borrow().len() + LEAD + KEYS < MESSAGES, "the producer is still at work");
        if survivor.is_none() {
            victim.restart().await;
        }
    };
    let scenario = async {
        eventually_eq("the registered consumers", CONSUMERS, async || {
            let registered = admin.consumers("billing").await.unwrap();
            registered.iter().map(|consumer| consumer.id.to_string()).collect::<Vec<_>>()
        })
        .await;
        let (confirmed, ()) = tokio::join!(publish(client(), &journal), crash);
        let backlog = async || admin.stats("billing").await.unwrap().counts.backlog;
        eventually_eq("the backlog", 0, backlog).await;
        stop.cancel();
        confirmed
    };
    let (confirmed, _) = tokio::join!(scenario, consumers);

    let calls = journal.send_replace(Vec::new());
    check_order(&calls);
    check_fates(&admin, &confirmed, &calls).await;
}

/// Applies the example as it is, but for the broker's URL and token.
async fn apply_quickstart(kube: &Namespace, broker: &Broker) {
    let copy = temp_dir();
    for file in fs::read_dir(workspace_root().join("examples/quickstart")).unwrap().flatten() {
        let text = fs::read_to_string(file.path()).unwrap();
        let text = text.replace("http://127.0.0.1:7450", broker.url());
        let text = text.replace("# tokenSecretRef: {name: rowmq-", "tokenSecretRef: {name: ");
        fs::write(copy.path().join(file.file_name()), text).unwrap();
    }
    let copy = copy.path().to_str().unwrap();
    kube.apply(&[secret(TOKEN)]).await;
    kube.run(&["apply", "-f", copy]).await;
    let ready = kube.run(&["wait", "--for=condition=Ready", "--timeout=80s", "-f", copy]).await;
    assert_eq!(ready.lines().count(), 5, "one resource of each kind:\n{ready}");
}

async fn check_configuration(kube: &Namespace, admin: &Client) {
    let topic = admin.get_topic("orders").await.unwrap();
    assert_eq!((topic.partitions, topic.retention().to_string()), (4, "1d".to_owned()));
    let group = admin.get_group("billing").await.unwrap();
    assert_eq!((group.mode, group.retry.unwrap().max_attempts), (Mode::Ordered, MAX_ATTEMPTS));

    let table = kube.run(&["get", "rowmq"]).await;
    let table = table.split_whitespace().collect::<Vec<_>>().join(" ");
    // The broker's pause comes with the figures, so its column may still be empty.
    let table = table.replace("Ordered false false", "Ordered false");
    for row in [
        "NAME CLUSTER PARTITIONS READY REASON AGE topic.rowmq.io/orders rowmq 4 True Applied",
        // The figures between these come later.
        "consumergroup.rowmq.io/billing rowmq",
        "Ordered false True Applied",
        "retrypolicy.rowmq.io/quick Exponential 5 True Valid",
        "archivepolicy.rowmq.io/one-day 1d True Valid",
        "True Connected",
    ] {
        assert!(table.contains(row), "{row} is not in {table}");
    }
}

/// Returns the id of each message, by its number.
async fn publish(client: Client, journal: &Journal) -> Vec<MessageId> {
    let mut confirmed = Vec::new();
    while confirmed.len() < MESSAGES {
        wait_for_calls(journal, confirmed.len().saturating_sub(LEAD)).await;
        let one_per_key = (confirmed.len()..).take(KEYS).map(|number| {
            let message = Message::new(number.to_string()).key(format!("order-{}", number % KEYS));
            client.publish("orders", message)
        });
        confirmed.extend(try_join_all(one_per_key).await.unwrap());
    }
    confirmed
}

async fn consume(client: Client, name: &'static str, journal: &Journal, stop: &CancellationToken) {
    let journal = journal.clone();
    let handle = move |Delivery { body, id, attempt, .. }| {
        let call = Call { number: body.to_text().parse().unwrap(), id, attempt, consumer: name };
        let outcome = if call.fails() { Err(Failure::retry("card declined")) } else { Ok(()) };
        journal.send_modify(|calls| calls.push(call));
        future::ready(outcome)
    };
    let consumer = client.consumer("billing").name(name).batch(100);
    consumer.shutdown_on(stop.clone().cancelled_owned()).run(handle).await.unwrap();
}

async fn wait_for_calls(journal: &Journal, count: usize) {
    let mut journal = journal.subscribe();
    let reached = timeout(PATIENCE, journal.wait_for(|calls| calls.len() >= count)).await.is_ok();
    assert!(reached, "the consumers stopped after {} calls", journal.borrow().len());
}

/// No message is handled before the previous one of its key is done with. One that succeeded may
/// come again, as the crash can swallow its ack.
fn check_order(calls: &[Call]) {
    let mut next_of_key: Vec<usize> = (0..KEYS).collect();
    let last_call: HashMap<_, _> = calls.iter().zip(0..).map(|(c, at)| (c.number, at)).collect();
    for (call, at) in calls.iter().zip(0..) {
        let next = &mut next_of_key[call.number % KEYS];
        assert!(call.number <= *next, "{} overtook {next}", call.number);
        let given_up = is_poison(call.number) && last_call[&call.number] == at;
        if call.number == *next && (given_up || !call.fails()) {
            *next += KEYS;
        }
    }
    assert_eq!(next_of_key, Vec::from_iter(MESSAGES..MESSAGES + KEYS));
}

/// Each confirmed message is stored once, and has been either acked or dead-lettered.
async fn check_fates(admin: &Client, confirmed: &[MessageId], calls: &[Call]) {
    let page = admin.dead_letters("billing", &PageQuery::default()).await.unwrap();
    let dead: HashMap<_, _> = page.messages.iter().map(|letter| (letter.id, letter)).collect();
    let succeeded: BTreeMap<_, _> =
        calls.iter().filter(|call| !call.fails()).map(|call| (call.number, call.id)).collect();
    for (number, id) in confirmed.iter().enumerate() {
        let fate = (succeeded.get(&number), dead.get(id).map(|letter| letter.attempts));
        let expected =
            if is_poison(number) { (None, Some(MAX_ATTEMPTS)) } else { (Some(id), None) };
        assert_eq!(fate, expected, "the fate of {number}");
    }
    // Not all need say so: the crash can make a last attempt lapse.
    assert!(dead.values().any(|letter| letter.reason.as_deref() == Some("card declined")));

    let stats = admin.stats("billing").await.unwrap();
    let stored: u64 = stats.partitions.iter().map(|partition| partition.end_offset).sum();
    let poisoned = (0..MESSAGES).filter(|number| is_poison(*number)).count();
    assert_eq!((stored as usize, stats.counts.dead as usize), (MESSAGES, poisoned));
    let busy: BTreeSet<_> = calls.iter().map(|call| call.consumer).collect();
    assert_eq!(busy, BTreeSet::from(CONSUMERS));
}
