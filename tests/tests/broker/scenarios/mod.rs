//! Faults that users of other brokers have met, each restated so that it applies to any broker.

mod abandoned;
mod duplicated;
mod lost;
mod operations;
mod overtaken;
mod payloads;
mod reordered;
mod stuck;

use std::{
    cell::{Cell, RefCell},
    time::Instant,
};

use futures::future::join_all;
use rowmq_tests::{Broker, Dialect, PATIENCE};
use serde_json::{Value, json};

use crate::rig::{Group, Rig};

/// Brokers to add to a rig for `total` in all. SQLite allows only the rig's own.
async fn more_brokers(rig: &Rig, total: usize) -> Vec<Broker> {
    let total = if rig.database.dialect() == Dialect::Sqlite { 1 } else { total };
    join_all((1..total).map(|_| rig.add_broker())).await
}

/// The broker for the worker with this index, so that workers spread over all of them.
fn broker_for<'a>(worker: u64, rig: &'a Rig, others: &'a [Broker]) -> &'a Broker {
    others.get(worker as usize % (others.len() + 1)).unwrap_or(&rig.broker)
}

/// Has all `consumers` receive and ack at once, until they have `count` messages between them.
/// Gives the messages in the order in which they came.
async fn consume_together(
    consumers: impl Iterator<Item = Group>,
    max: usize,
    count: usize,
) -> Vec<Value> {
    let (received, progress) = (RefCell::new(Vec::new()), Cell::new(Instant::now()));
    join_all(consumers.map(async |group| {
        while received.borrow().len() < count {
            assert!(
                progress.get().elapsed() < PATIENCE,
                "{} of {count} came",
                received.borrow().len()
            );
            let batch = group.receive(json!({"max": max, "wait": "200ms"})).await;
            if !batch.is_empty() {
                progress.set(Instant::now());
                received.borrow_mut().extend(batch.iter().cloned());
                group.ack(&batch).await;
            }
        }
    }))
    .await;
    received.into_inner()
}
