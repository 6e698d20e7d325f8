//! The round trips to the database that a request waits for. They are seen from outside: the
//! database is so far away that a request's time is almost only theirs.

use std::time::{Duration, Instant};

use rowmq_tests::{Broker, Database, Dialect, Http};
use serde_json::{Value, json};

use crate::{
    deployment::ADMIN_TOKEN,
    load::{Table, median, title},
    network::Hop,
    targets::Bound,
};

const DISTANCE: Duration = Duration::from_millis(20);
const SAMPLES: usize = 9;
const REQUESTS: [&str; 3] = ["A publish", "A receive", "An ack"];

pub async fn measure(server: &Database, table: &mut Table) {
    let database = server.sibling().await;
    // The harness leaves forwarding off, so each broker commits its own requests.
    let near = Broker::on(&database).token(ADMIN_TOKEN).start().await;
    near.http().put("/v1/topics/t", json!({})).await.ok();
    near.http().put("/v1/groups/g", json!({"subscriptions": [{"topic": "t"}]})).await.ok();
    let scope = json!({"publish": ["t"], "consume": ["g"]});
    let issued = near.http().put("/v1/tokens/scoped", scope).await.ok();
    let (_relay, url) = Hop::relay(&database, DISTANCE).await;
    let far = Broker::at(&database, &url).token(ADMIN_TOKEN).start().await;
    let http = Http::new(far.url()).with_token(issued["token"].as_str().expect("a secret"));

    let is_postgres = server.dialect() == Dialect::Postgres;
    let states = [("from warm state", None, 1.0), ("after another broker's", Some(&near), 2.0)];
    for (state, other, on_postgres) in states {
        let mut samples = Vec::new();
        for _ in 0..SAMPLES {
            samples.push(one_message(&http, other.map(Broker::http)).await);
        }
        let bound = Bound::AtMost(if is_postgres { on_postgres } else { 3.0 });
        for (number, request) in REQUESTS.iter().enumerate() {
            // The rest is the time that the broker and the database work.
            let count = median(samples.iter().map(|it| it[number]).collect()).floor();
            let row = format!("{request}, {state}: at most {on_postgres}, and 3 on MariaDB");
            table.set(&row, title(server.dialect()), bound.verdict(count, &count.to_string()));
        }
    }
}

/// The round trips of a publish, a receive and an ack. Before each, the `other` broker changes the
/// same rows.
async fn one_message(http: &Http, other: Option<&Http>) -> [f64; 3] {
    let timed = async |http: &Http, (path, body): (&str, Value)| {
        let start = Instant::now();
        let reply = http.post(path, body).await.ok();
        (start.elapsed().div_duration_f64(DISTANCE), reply)
    };
    let publish = || ("/v1/topics/t/messages", json!({"body": "x"}));
    let receive = || ("/v1/groups/g/receive", json!({"consumer": "c"}));
    let ack = |received: &Value| {
        ("/v1/groups/g/ack", json!({"receipts": [received["messages"][0]["receipt"]]}))
    };
    let keyed = http.with_header("idempotency-key", &format!("{:032x}", rand::random::<u128>()));

    let mut others = Value::Null;
    if let Some(other) = other {
        timed(other, publish()).await;
    }
    let (publishing, _) = timed(&keyed, publish()).await;
    if let Some(other) = other {
        others = timed(other, receive()).await.1;
    }
    let (receiving, received) = timed(http, receive()).await;
    if let Some(other) = other {
        timed(other, ack(&others)).await;
    }
    [publishing, receiving, timed(http, ack(&received)).await.0]
}
