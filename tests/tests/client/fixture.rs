//! A broker with the topic `t` and the group `g`, and ways to look at them.

use std::sync::{Arc, Mutex};

use rowmq_api::{
    Counts, DeadLetter, Delivery, GroupSpec, Message, Nack, PageQuery, Receive, TopicSpec,
};
use rowmq_client::{Client, Consumer, Error, Failure};
use rowmq_tests::{Broker, Database, Dialect, PATIENCE, eventually_eq};
use serde_json::{Value, json};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

pub struct Fixture {
    pub client: Client,
    pub broker: Broker,
    pub database: Database,
}

impl Fixture {
    pub async fn empty(dialect: Dialect) -> Self {
        let database = Database::migrated(dialect).await;
        let broker = Broker::start(&database).await;
        Self { client: client([broker.url()]), broker, database }
    }

    pub async fn new(group: Value) -> Self {
        Self::on(Dialect::Sqlite, group).await
    }

    /// Unless `group` says otherwise, retries are quick, and no lease lapses during a test.
    pub async fn on(dialect: Dialect, mut group: Value) -> Self {
        let fixture = Self::empty(dialect).await;
        for (field, default) in [
            ("subscriptions", json!([{"topic": "t"}])),
            ("retry", json!({"strategy": "Fixed", "interval": "10ms"})),
            ("lease", json!("1h")),
        ] {
            group.as_object_mut().unwrap().entry(field).or_insert(default);
        }
        let group: GroupSpec = serde_json::from_value(group).unwrap();
        fixture.set_topic(json!({})).await;
        fixture.client.put_group("g", &group, false).await.unwrap();
        fixture
    }

    pub async fn set_topic(&self, spec: Value) {
        let spec: TopicSpec = serde_json::from_value(spec).unwrap();
        self.client.put_topic("t", &spec).await.unwrap();
    }

    pub async fn publish(&self, messages: impl IntoIterator<Item = impl Into<Message>>) {
        self.client.publish_batch("t", messages).await.unwrap();
    }

    pub async fn counts(&self) -> Counts {
        self.client.stats("g").await.unwrap().counts
    }

    pub async fn drained(&self) {
        eventually_eq("the backlog", 0, async || self.counts().await.backlog).await;
    }

    /// Leases all that is ready.
    pub async fn take(&self) -> Vec<Delivery> {
        let (mut all, mut receive) = (Vec::new(), Receive::default());
        receive.max = 10_000;
        loop {
            let messages = self.client.receive("g", &receive).await.unwrap().messages;
            if messages.is_empty() {
                return all;
            }
            all.extend(messages);
        }
    }

    /// Makes dead letters of all that is ready.
    pub async fn kill(&self, reason: &str) {
        let mut nack = Nack::new(self.take().await.into_iter().map(|it| it.receipt).collect());
        (nack.dead, nack.reason) = (true, Some(reason.to_owned()));
        self.client.nack("g", &nack).await.unwrap();
    }

    pub async fn dead_letters(&self) -> Vec<DeadLetter> {
        self.client.dead_letters("g", &PageQuery::default()).await.unwrap().messages
    }

    pub async fn consumer_names(&self) -> Vec<String> {
        let consumers = self.client.consumers("g").await.unwrap();
        consumers.iter().map(|consumer| consumer.id.to_string()).collect()
    }
}

/// A client that does not mistake a busy machine for a dead broker.
pub fn client<'a>(urls: impl IntoIterator<Item = &'a str>) -> Client {
    Client::builder(urls).timeout(PATIENCE).retry_for(PATIENCE).build().unwrap()
}

pub fn numbers(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

/// A message whose key is its first letter.
pub fn keyed(body: &str) -> Message {
    Message::new(body).key(&body[..1])
}

pub fn text(delivery: &Delivery) -> String {
    delivery.body.to_text().into_owned()
}

pub fn texts(deliveries: &[Delivery]) -> Vec<String> {
    deliveries.iter().map(text).collect()
}

/// Such as `body#2`.
pub fn attempts(deliveries: &[Delivery]) -> Vec<String> {
    deliveries.iter().map(|one| format!("{}#{}", text(one), one.attempt)).collect()
}

/// A consumer at work, which notes each message whose handler it starts.
pub struct Running {
    started: Arc<Mutex<Vec<Delivery>>>,
    pub shutdown: CancellationToken,
    pub task: JoinHandle<Result<(), Error>>,
}

impl Running {
    pub fn start<F, Handling>(consumer: Consumer, handler: F) -> Self
    where
        F: Fn(Delivery) -> Handling + Send + Sync + 'static,
        Handling: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let (started, shutdown) = (Arc::new(Mutex::new(Vec::new())), CancellationToken::new());
        let log = started.clone();
        let run = consumer.shutdown_on(shutdown.clone().cancelled_owned()).run(move |delivery| {
            log.lock().unwrap().push(delivery.clone());
            handler(delivery)
        });
        Self { started, shutdown, task: tokio::spawn(run) }
    }

    /// One whose handlers all succeed, once `gate` is opened by cancelling it.
    pub fn gated(consumer: Consumer, gate: &CancellationToken) -> Self {
        let gate = gate.clone();
        Self::start(consumer, move |_| {
            let open = gate.clone().cancelled_owned();
            async move {
                open.await;
                Ok(())
            }
        })
    }

    pub fn succeeding(consumer: Consumer) -> Self {
        Self::start(consumer, async |_| Ok(()))
    }

    pub fn started(&self) -> Vec<Delivery> {
        self.started.lock().unwrap().clone()
    }

    pub async fn has_started(&self, count: usize) {
        let started = async || self.started.lock().unwrap().len();
        eventually_eq("the number of handlers started", count, started).await;
    }

    /// Shuts it down, and returns every message that it started.
    pub async fn stop(mut self) -> Vec<Delivery> {
        self.shutdown.cancel();
        tokio::time::timeout(PATIENCE, &mut self.task).await.unwrap().unwrap().unwrap();
        self.started()
    }
}
