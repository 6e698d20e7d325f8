//! Publishes one batch after another.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::Context;
use rowmq_api::Message;
use tokio::time::sleep;

use super::{caller::Caller, plan::Plan, runner::RunState, verifier::is_sampled};

/// Returns a sample of the times, in microseconds, that this producer's batches took to be
/// confirmed.
pub async fn produce(state: Arc<RunState>, producer: usize) -> anyhow::Result<Vec<u64>> {
    let Plan { count, batch, producers, keys, merge, delay, .. } = state.plan;
    let mut caller = state.clients.producing.clone();
    let batches = u64::from(count).div_ceil(batch as u64);
    let mut own_keys = (producer..keys).step_by(producers).cycle();
    let mut latencies = Vec::new();
    loop {
        let number = state.next_batch.fetch_add(1, Relaxed);
        if number >= batches {
            return Ok(latencies);
        }
        let first = number as u32 * batch as u32;
        let topic = number as usize % state.plan.topics;
        let indexes = (first..count).take(batch);
        let sent = wait_until_due(&state, first).await;
        let size = indexes.len();
        let mut messages = indexes.map(|index| {
            let mut message = Message::new(state.payloads.write(index, sent));
            message.key = own_keys.next().map(|key| key.to_string());
            message.delay = delay;
            message
        });
        let topic = &state.resources.topics[topic];
        if merge
            && let Caller::Client(client) = &caller
            && let Some(message) = messages.next()
        {
            client.publish(topic, message).await.context("publish")?;
        } else {
            caller.publish(topic, messages.collect()).await.context("publish")?;
        }
        state.confirmed.fetch_add(size as u64, Relaxed);
        if is_sampled(number, batches) {
            latencies.push(state.micros() - sent);
        }
    }
}

/// Waits until the message at `index` is due under `--rate`, and returns the time from which its
/// latency counts. If the message is late because every producer was busy, its latency counts from
/// when it was due.
async fn wait_until_due(state: &RunState, index: u32) -> u64 {
    let now = state.micros();
    let Some(rate) = state.plan.rate else { return now };
    let due = u64::from(index) * 1_000_000 / u64::from(rate);
    if due <= now {
        return due;
    }
    sleep(Duration::from_micros(due - now)).await;
    state.micros()
}
