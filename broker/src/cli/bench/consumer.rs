//! Receives, checks and settles one batch after another.

use std::{collections::HashSet, sync::Arc};

use anyhow::Context;
use rowmq_api::{Delivery, Nack, Name, Receipt, Receive, Span};

use super::runner::RunState;

/// Each receive carries the acks of the previous receive. `number` is the group's index among the
/// groups of its topic.
pub async fn consume(
    state: Arc<RunState>,
    group: Name,
    number: usize,
    consumer: usize,
) -> anyhow::Result<()> {
    let mut caller = state.clients.consuming.clone();
    // A nack is sent beside the next receive.
    let mut nacking = caller.clone();
    let mut receive = Receive::default();
    let mut nack = Nack::default();
    receive.max = state.plan.receive_batch.unwrap_or(state.plan.batch) as u32;
    receive.wait = Span::from_secs(30);
    if state.plan.named {
        receive.consumer = Some(format!("consumer-{consumer}").parse()?);
    }
    loop {
        let fail = async {
            if !nack.receipts.is_empty() {
                nacking.nack(&group, &nack).await.context("nack")?;
            }
            anyhow::Ok(())
        };
        let next = async {
            tokio::try_join!(fail, async {
                caller.receive(&group, &receive).await.context("receive")
            })
        };
        let Some(results) = state.all_arrived.run_until_cancelled(next).await else { break };
        let ((), received) = results?;
        (receive.ack, nack.receipts) = handle(&state, number, received.messages)?;
    }
    // A receive that was cancelled may not have committed its acks. Repeating them is harmless.
    if !receive.ack.is_empty() {
        caller.ack(&group, receive.ack).await.context("ack")?;
    }
    Ok(())
}

/// Verifies the messages. Returns the receipts to ack, and the receipts to nack.
fn handle(
    state: &RunState,
    group: usize,
    messages: Vec<Delivery>,
) -> anyhow::Result<(Vec<Receipt>, Vec<Receipt>)> {
    let now = state.micros();
    let delay = state.plan.delay.unwrap_or_default().duration();
    let mut acks = Vec::with_capacity(messages.len());
    let mut nacks = Vec::new();
    let mut verifier = state.verifier.lock();
    let mut failed_keys = HashSet::new();
    for Delivery { id, body, key, order_key, receipt, .. } in messages {
        // After a nack, the broker takes back the later messages of the same key.
        if order_key.as_ref().is_some_and(|key| failed_keys.contains(key)) {
            continue;
        }
        if state.plan.fail > 0 && rand::random_ratio(state.plan.fail, 100) {
            failed_keys.extend(order_key);
            nacks.push(receipt);
            continue;
        }
        let read = state.payloads.read(body.as_bytes());
        let (index, sent) = read.with_context(|| format!("the body of {id} has changed"))?;
        verifier.record(group, index, key.as_deref(), sent + delay.as_micros() as u64..now)?;
        acks.push(receipt);
    }
    if verifier.faults().lost == 0 {
        state.all_arrived.cancel();
    }
    Ok((acks, nacks))
}
