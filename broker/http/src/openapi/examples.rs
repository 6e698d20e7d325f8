//! An example of each body and id, for the OpenAPI document. The tests at the end decode them all.

use rowmq_api::*;
use serde_json::{Value, json};

use crate::{
    request::{extract::Nothing, id::RowId},
    response::Liveness,
};

pub(crate) trait Example {
    fn example() -> Value;
}

/// Implements [`Example`], and adds a test that passes each example to `$check`.
macro_rules! examples {
    ($test:ident with $check:ident; $($type:ty => $json:tt,)+) => {
        $(impl Example for $type {
            fn example() -> Value {
                json!($json)
            }
        })+

        #[test]
        fn $test() {
            $(tests::$check::<$type>();)+
        }
    };
}

const ID: &str = "7943920435200001";
const TRANSACTION: &str = "7943920435200000";
const RECEIPT: &str = "ABw4f9sQAAEAHDh_2xAAAgAAAAAAAAAp";
const VERSION: &str = "5d41402abc4b2a76";
const TIME: &str = "2030-01-01T09:00:00Z";

examples! {
    requests_are_valid with assert_valid;
    Nothing => {},
    TopicSpec => {"partitions": 4, "archive": {"retention": "30d"}, "owner": "shop@example.com"},
    GroupSpec => {
        "subscriptions": [{"topic": "orders", "tags": ["paid"]}],
        "mode": "Ordered",
        "retry": {"maxAttempts": 5},
    },
    TokenSpec => {"publish": ["orders"], "consume": ["billing"]},
    Receive => {"consumer": "worker-1", "max": 10, "wait": "20s"},
    Ack => {"receipts": [RECEIPT]},
    Nack => {"receipts": [RECEIPT], "reason": "card declined", "delay": "1m"},
    Receipts => {"receipts": [RECEIPT]},
    Extend => {"receipts": [RECEIPT], "lease": "2m"},
    Seek => {"to": "earliest"},
    Replay => {"all": true},
    Registration => {"ttl": "30s", "labels": {"zone": "a"}},
    Selection => {"ids": [ID], "dryRun": true},
    Patch => {"delay": "10m"},
    Prepare => {"producer": "checkout", "messages": [{"topic": "orders", "body": "paid"}]},
    ApplicationSpec => {"owner": "shop@example.com", "description": "The web shop"},
    UserSpec => {"role": "Member", "applications": ["shop"], "password": "a long passphrase"},
    SignIn => {"user": "ann", "password": "a long passphrase"},
    PasswordChange => {"current": "a long passphrase", "new": "another long passphrase"},
    CheckPoll => {"max": 10, "wait": "20s"},
}

impl Example for Publish {
    fn example() -> Value {
        json!({"body": {"cents": 6000}, "key": "order-7", "tag": "paid"})
    }
}

examples! {
    responses_are_what_their_types_write with assert_round_trip;
    MessageId => ID,
    TransactionId => TRANSACTION,
    RowId => 3,
    Moved => {"backlogBefore": 3, "backlogAfter": 42, "skipped": 0, "repeated": 39, "approximate": false},
    Applications => {"applications": [{"name": "shop", "spec": ApplicationSpec::example()}], "next": null},
    Users => {"users": [{"name": "ann", "spec": {"role": "Member", "applications": ["shop"]}}], "next": null},
    SignedIn => {"token": "rowmq_session_AAAA", "expiresAt": TIME},
    Audit => {
        "entries": [{
            "at": TIME, "by": "user/ann", "action": "update", "kind": "group", "name": "billing",
            "detail": "paused: false → true",
        }],
        "next": null,
    },
    Producers => {"producers": [{"topic": "orders", "by": {"token": "checkout"}, "lastSeenAt": TIME}]},
    Settings => {"settings": {"listen": "0.0.0.0:7450"}},
    Reasons => {
        "reasons": [{
            "reason": "card declined", "count": 1,
            "latest": [{"id": ID, "topic": "orders", "deadAt": TIME, "attempts": 16}],
        }],
        "total": 1,
        "counted": 1,
    },
    Liveness => {"status": "ok"},
    Topics => {"topics": [{"name": "orders", "spec": TopicSpec::default().stored()}], "next": null},
    Groups => {"groups": [{"name": "billing", "spec": stored_group()}], "next": null},
    Named<GroupSpec> => {"name": "billing", "spec": stored_group(), "version": VERSION, "paused": true},
    Discards => {
        "groups": [{"group": "billing", "topic": "orders", "unconsumed": 7, "dead": 1}],
        "otherGroups": 0, "stored": 42, "delayed": 2, "undecided": 0,
    },
    Tokens => {"tokens": [{"name": "checkout", "spec": TokenSpec::example()}], "next": null},
    IssuedToken => {
        "publish": ["orders"],
        "consume": ["billing"],
        "sha256": TokenSpec::hash(TokenSpec::secret([0; 32])),
        "token": TokenSpec::secret([0; 32]),
    },
    Option<Manager> => {"name": "Topic/shop/orders", "orphaned": false},
    Published => {"ids": [ID]},
    Received => {
        "messages": [message(json!({"attempt": 1, "receipt": RECEIPT}))],
        "stale": [],
        "lease": "30s",
    },
    Settled => {"stale": []},
    GroupStats => (GroupStats::new(partition_stats())),
    DeadLetters => {
        "messages": [message(json!({"deadAt": TIME, "attempts": 16, "reason": "card declined"}))],
        "next": null,
    },
    Replayed => {"count": 1},
    Consumer => {
        "id": "worker-1", "ttl": "30s", "labels": {"zone": "a"}, "topics": [], "lastSeenAt": TIME,
        "partitions": [{"topic": "orders", "partition": 0}],
    },
    Consumers => {"consumers": [Consumer::example()], "next": null},
    Brokers => {
        "brokers": [{
            "id": "5f1c9a2e", "url": "https://rowmq.example.com", "version": env!("CARGO_PKG_VERSION"),
            "startedAt": TIME, "lastSeenAt": TIME,
        }],
    },
    Cluster => {"id": "9b3e41d07c52a6f8"},
    StoredMessage => (message(json!({
        "status": "inFlight", "partition": 0, "offset": 41,
        "groups": [{"group": "billing", "status": "inFlight"}],
        "trace": {
            "publishedBy": {"token": "checkout"},
            "changes": [],
            "attempts": [{"group": "billing", "attempt": 1, "startedAt": TIME, "outcome": "inFlight"}],
        },
    }))),
    Found => {
        "messages": [message(json!({"status": "delayed", "dueAt": TIME, "groups": []}))],
        "next": null,
    },
    Changed => {
        "count": 1, "groups": [{"group": "billing", "count": 1}],
        "delayed": 0, "undecided": 0, "erased": 0, "next": null,
    },
    Report => {
        "periods": [{"start": TIME, "published": 9, "acked": 8, "failed": 2, "dead": 1, "expired": 0}],
    },
    TransactionIds => {"id": TRANSACTION, "ids": [ID]},
    Transaction => {
        "id": TRANSACTION, "producer": "checkout", "status": "prepared", "topics": ["orders"],
        "messageCount": 1, "preparedAt": TIME, "checks": 1,
        "messages": [{"id": ID, "topic": "orders", "body": "paid"}],
    },
    Transactions => {
        "transactions": [{
            "id": TRANSACTION, "producer": "checkout", "status": "givenUp", "topics": ["orders"],
            "messageCount": 1, "preparedAt": TIME, "checks": 15,
        }],
        "next": null,
    },
    Checks => {"transactions": [Transaction::example()]},
    RejectedRows => {
        "rows": [{
            "id": 3, "outboxId": 41, "rejectedAt": TIME, "topic": "odrers", "key": "", "body": "paid",
            "reason": "there is no topic odrers; create it first",
        }],
        "next": null,
    },
    Incidents => {
        "alerts": [{
            "id": ID, "kind": "DeadLetters", "group": "billing", "openedAt": TIME,
            "summary": "1 dead letter",
        }],
        "next": null,
    },
}

/// The example message as a response shows it, with the fields in `more` added.
fn message(more: Value) -> Value {
    let stored = json!({"id": ID, "topic": "orders", "publishedAt": TIME});
    let parts = [Publish::example(), stored, more];
    parts.iter().filter_map(Value::as_object).flat_map(Clone::clone).collect()
}

fn stored_group() -> GroupSpec {
    GroupSpec::new("orders".parse()).stored()
}

fn partition_stats() -> Vec<PartitionStats> {
    let stats = |topic| PartitionStats::new(topic, 0, Counts::default());
    "orders".parse().into_iter().map(stats).collect()
}

#[cfg(test)]
mod tests {
    use serde::{Serialize, de::DeserializeOwned};

    use super::*;

    pub fn assert_valid<T: Example + DeserializeOwned + Validate>() {
        let json = T::example().to_string();
        assert_eq!(decode::<T>(json.as_bytes()).err(), None, "{json}");
    }

    pub fn assert_round_trip<T: Example + DeserializeOwned + Serialize>() {
        let json = T::example().to_string();
        let read: T = serde_json::from_str(&json).unwrap_or_else(|error| panic!("{json}: {error}"));
        let written: Value = serde_json::from_str(&serde_json::to_string(&read).unwrap()).unwrap();
        assert_eq!(written, T::example());
    }

    #[test]
    fn the_publish_is_valid() {
        Publish::decode(Publish::example().to_string().as_bytes()).unwrap();
    }
}
