//! The vocabulary of the suites: a broker, its topics and groups, and messages as plain JSON.

pub mod accounts;
mod group;
mod socket;
mod topic;

use std::{ops::Range, time::Duration};

use crate::{Broker, Database, Dialect, Http, workspace_root};
use serde_json::{Value, json};

pub use self::{
    group::{Counts, Group},
    socket::Socket,
    topic::Topic,
};

/// How long a test watches for something that must not happen. Background work gets several turns.
pub const QUIET: Duration = Duration::from_millis(500);

/// One broker on a database of its own.
pub struct Rig {
    pub broker: Broker,
    pub database: Database,
}

impl Rig {
    pub async fn start(dialect: Dialect) -> Self {
        Self::on(Database::migrated(dialect).await).await
    }

    pub async fn on(database: Database) -> Self {
        Self { broker: Broker::start(&database).await, database }
    }

    /// A rig with the topic `orders`, and the group `billing` with these settings.
    pub async fn with_group(dialect: Dialect, settings: Value) -> (Self, Topic, Group) {
        let rig = Self::start(dialect).await;
        let (topic, group) = rig.declare(json!({}), settings).await;
        (rig, topic, group)
    }

    /// Creates the topic `orders` and its group `billing`.
    pub async fn declare(&self, topic_spec: Value, group_settings: Value) -> (Topic, Group) {
        let (topic, group) = (self.topic("orders"), self.group("billing"));
        topic.put(topic_spec).await.ok();
        group.put(group_settings).await.ok();
        (topic, group)
    }

    /// Creates another group on `orders`.
    pub async fn add_group(&self, name: &str, settings: Value) -> Group {
        let group = self.group(name);
        group.put(settings).await.ok();
        group
    }

    /// Starts another broker on the same database.
    pub async fn add_broker(&self) -> Broker {
        Broker::start(&self.database).await
    }

    pub fn http(&self) -> &Http {
        self.broker.http()
    }

    pub fn topic(&self, name: &str) -> Topic {
        Topic::new(self.http(), name)
    }

    pub fn group(&self, name: &str) -> Group {
        Group::new(self.http(), name)
    }
}

/// Messages whose bodies are these numbers.
pub fn numbered(numbers: Range<u64>) -> impl Iterator<Item = Value> {
    numbers.map(|number| json!({"body": number}))
}

/// Messages such as `a1 a2 b1`: each word is a body, and its first letter is the key.
pub fn keyed(words: &str) -> impl Iterator<Item = Value> {
    words.split(' ').map(|word| json!({"body": word, "key": word[..1]}))
}

/// The bodies of [`keyed`] messages, as words again. Keys are sorted, as there is no order between
/// them, and each key's messages stay in the order in which they came.
pub fn words(messages: &[Value]) -> String {
    let mut words = texts(messages, "body");
    words.sort_by_key(|word| word.chars().next());
    words.join(" ")
}

/// The [`keyed`] messages with these bodies.
pub fn pick(messages: &[Value], words: &str) -> Vec<Value> {
    let find = |word| messages.iter().find(|message| message["body"] == word).expect(word).clone();
    words.split(' ').map(find).collect()
}

/// The bodies of [`numbered`] messages, sorted.
pub fn numbers(messages: &[Value]) -> Vec<u64> {
    sorted(integers(messages, "body"))
}

/// One field of each object.
pub fn texts(objects: &[Value], field: &str) -> Vec<String> {
    objects.iter().map(|object| text(&object[field]).to_owned()).collect()
}

pub fn integers(objects: &[Value], field: &str) -> Vec<u64> {
    objects.iter().map(|object| integer(&object[field])).collect()
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}

#[track_caller]
pub fn integer(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not an integer"))
}

#[track_caller]
pub fn time(value: &Value) -> jiff::Timestamp {
    text(value).parse().unwrap_or_else(|_| panic!("{value} is not a time"))
}

/// The array under `field`.
#[track_caller]
pub fn list(mut object: Value, field: &str) -> Vec<Value> {
    match object[field].take() {
        Value::Array(entries) => entries,
        other => panic!("{field} is {other} and not an array"),
    }
}

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}

/// `defaults`, overridden by the fields of `changes`.
pub fn merged(mut defaults: Value, changes: Value) -> Value {
    let Value::Object(changes) = changes else { panic!("{changes} is not an object") };
    defaults.as_object_mut().expect("an object").extend(changes);
    defaults
}

/// Every entry of a paged list, read `limit` at a time.
pub async fn all_pages(http: &Http, path: &str, field: &str, limit: usize) -> Vec<Value> {
    let (mut entries, mut cursor) = (Vec::new(), String::new());
    for _ in 0..1000 {
        let page = http.get(&format!("{path}?limit={limit}{cursor}")).await.ok();
        let next = page["next"].as_str().map(|next| format!("&cursor={next}"));
        let page = list(page, field);
        assert!(page.len() <= limit, "{path} gave {} entries for a limit of {limit}", page.len());
        entries.extend(page);
        match next {
            Some(next) => cursor = next,
            None => return entries,
        }
    }
    panic!("the pages of {path} do not end");
}

/// The tables that the migrations create.
pub fn tables() -> Vec<String> {
    let files = std::fs::read_dir(workspace_root().join("broker/store/migrations")).unwrap();
    let sql: String =
        files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    let tables = sql.lines().filter_map(|line| line.strip_prefix("CREATE TABLE IF NOT EXISTS "));
    tables.map(|rest| rest.trim_end_matches(" (").to_owned()).collect()
}
