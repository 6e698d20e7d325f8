//! The producers and the consumers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use anyhow::{Context, bail, ensure};
use rowmq_api::{Delivery, Message, Name, Receive, Span};
use rowmq_client::Client;
use tokio::{sync::Mutex, task::JoinSet, time::sleep};
use tokio_util::sync::CancellationToken;

use super::{
    Order, Plan,
    ledger::{Ledger, is_sampled},
    payload::Payloads,
    report::{Latency, Report},
};

struct Load {
    plan: Plan,
    client: Client,
    name: Name,
    payloads: Payloads,
    next_batch: AtomicU64,
    ledger: Mutex<Ledger>,
    all_arrived: CancellationToken,
    start: Instant,
}

pub async fn run(plan: Plan, client: &Client, name: &Name) -> anyhow::Result<Report> {
    let ordered_keys = if plan.mode == Order::Ordered { plan.keys } else { 0 };
    let load = Arc::new(Load {
        plan,
        client: client.clone(),
        name: name.clone(),
        payloads: Payloads::new(plan.size),
        next_batch: AtomicU64::new(0),
        ledger: Mutex::new(Ledger::new(plan.count, ordered_keys)),
        all_arrived: CancellationToken::new(),
        start: Instant::now(),
    });
    let consumers: JoinSet<_> = (0..plan.consumers).map(|_| load.clone().consume()).collect();
    let producers: JoinSet<_> = (0..plan.producers).map(|at| load.clone().produce(at)).collect();
    let work = async {
        let publishing = async { Ok((finish(producers).await?.concat(), load.start.elapsed())) };
        tokio::try_join!(publishing, finish(consumers))
    };
    let ((publish_micros, publishing), _) = tokio::select! {
        done = work => done?,
        arrived = load.stalled() => {
            bail!("only {arrived} of {} messages arrived, and none for {}", plan.count, plan.stall)
        }
    };
    let seconds = load.start.elapsed().as_secs_f64();

    let left = client.stats(name).await?.counts;
    ensure!(left.backlog + left.dead == 0, "{} messages are unsettled", left.backlog + left.dead);
    let mut ledger = load.ledger.lock().await;
    Ok(Report {
        plan,
        seconds,
        messages_per_second: f64::from(plan.count) / seconds,
        published_per_second: f64::from(plan.count) / publishing.as_secs_f64(),
        repeats: ledger.repeats,
        publish_millis: Latency::of(publish_micros),
        end_to_end_millis: Latency::of(std::mem::take(&mut ledger.latencies_micros)),
    })
}

async fn finish<T: 'static>(mut tasks: JoinSet<anyhow::Result<T>>) -> anyhow::Result<Vec<T>> {
    let mut results = Vec::new();
    while let Some(result) = tasks.join_next().await {
        results.push(result??);
    }
    Ok(results)
}

impl Load {
    fn micros(&self) -> u64 {
        self.start.elapsed().as_micros() as u64
    }

    /// Publishes one batch after another, and returns how long they took to be confirmed.
    async fn produce(self: Arc<Self>, producer: usize) -> anyhow::Result<Vec<u64>> {
        let Plan { count, batch, producers, keys, .. } = self.plan;
        let batches = count.div_ceil(batch as u32);
        let mut own_keys = (producer..keys).step_by(producers).cycle();
        let mut latencies = Vec::new();
        loop {
            let number = self.next_batch.fetch_add(1, Ordering::Relaxed);
            let Some(number) = u32::try_from(number).ok().filter(|number| *number < batches) else {
                return Ok(latencies);
            };
            let sent = self.micros();
            let messages = (number * batch as u32..count).take(batch).map(|index| {
                let mut message = Message::new(self.payloads.write(index, sent));
                message.key = own_keys.next().map(|key| key.to_string());
                message.delay = self.plan.delay;
                message
            });
            self.client.publish_batch(&self.name, messages).await.context("publish")?;
            if is_sampled(number, batches) {
                latencies.push(self.micros() - sent);
            }
        }
    }

    /// Each receive carries the acks of the one before.
    async fn consume(self: Arc<Self>) -> anyhow::Result<()> {
        let mut receive = Receive::default();
        receive.max = self.plan.receive_batch.unwrap_or(self.plan.batch) as u32;
        receive.wait = Span::from_secs(5);
        while let Some(received) =
            self.all_arrived.run_until_cancelled(self.client.receive(&self.name, &receive)).await
        {
            let messages = received.context("receive")?.messages;
            self.record(&messages).await?;
            receive.ack = messages.into_iter().map(|message| message.receipt).collect();
        }
        // A poll that was cut off may not have committed its acks, and repeating them is harmless.
        if !receive.ack.is_empty() {
            self.client.ack(&self.name, receive.ack).await.context("ack")?;
        }
        Ok(())
    }

    async fn record(&self, messages: &[Delivery]) -> anyhow::Result<()> {
        let delay = self.plan.delay.unwrap_or_default().duration();
        let now = self.micros().saturating_sub(delay.as_micros() as u64);
        let mut ledger = self.ledger.lock().await;
        for Delivery { id, body, key, .. } in messages {
            let read = self.payloads.read(body.as_bytes());
            let (index, sent) = read.with_context(|| format!("the body of {id} has changed"))?;
            ledger.record(index, key.as_deref(), now.saturating_sub(sent))?;
        }
        if ledger.is_complete() {
            self.all_arrived.cancel();
        }
        Ok(())
    }

    /// Completes, with the number of arrivals, when that has stopped growing.
    async fn stalled(&self) -> u32 {
        let mut before = 0;
        loop {
            sleep(self.plan.stall.duration()).await;
            let arrived = self.ledger.lock().await.arrived;
            if arrived == before {
                return arrived;
            }
            before = arrived;
        }
    }
}
