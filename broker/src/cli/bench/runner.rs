//! Runs the producers and the consumers until everything is delivered, or the run stalls.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::ensure;
use parking_lot::Mutex;
use rowmq_client::Client;
use tokio::{task::JoinSet, time::sleep};
use tokio_util::sync::CancellationToken;

use super::{
    caller::Caller,
    consumer::consume,
    payload::Payloads,
    plan::Plan,
    producer::produce,
    report::{Latency, Report},
    resources::Resources,
    verifier::Verifier,
};
use crate::cli::output::progress;

pub struct Clients {
    pub admin: Client,
    /// Each task takes a clone of one of these two.
    pub producing: Caller,
    pub consuming: Caller,
}

/// What the tasks of a run share.
pub struct RunState {
    pub plan: Plan,
    pub clients: Clients,
    pub resources: Resources,
    pub payloads: Payloads,
    pub next_batch: AtomicU64,
    pub confirmed: AtomicU64,
    pub verifier: Mutex<Verifier>,
    pub all_arrived: CancellationToken,
    pub start: Instant,
}

/// What the producers have measured, once they have all finished.
struct PublishTimes {
    latencies_micros: Vec<u64>,
    elapsed: Duration,
}

pub async fn run(plan: Plan, clients: Clients, resources: Resources) -> anyhow::Result<Report> {
    let state = Arc::new(RunState {
        plan,
        clients,
        resources,
        payloads: Payloads::new(plan.size),
        next_batch: AtomicU64::new(0),
        confirmed: AtomicU64::new(0),
        verifier: Mutex::new(Verifier::new(&plan)),
        all_arrived: CancellationToken::new(),
        start: Instant::now(),
    });
    let mut publishing = None;
    let published = CancellationToken::new();
    let publish = async {
        let tasks = (0..plan.producers).map(|number| produce(state.clone(), number));
        let latencies_micros = join_all(tasks.collect()).await?.concat();
        publishing = Some(PublishTimes { latencies_micros, elapsed: state.start.elapsed() });
        published.cancel();
        Ok(())
    };
    let receive = async {
        if plan.backlog {
            published.cancelled().await;
        }
        let groups = state.resources.groups.iter().flat_map(|groups| groups.iter().enumerate());
        let each = groups.flat_map(|group| (0..plan.consumers).map(move |it| (group, it)));
        let tasks = each.map(|((number, name), consumer)| {
            consume(state.clone(), name.clone(), number, consumer)
        });
        join_all(tasks.collect()).await
    };
    let is_stalled = tokio::select! {
        done = async { tokio::try_join!(publish, receive) } => done.map(|_| false)?,
        () = state.show_until_stalled() => true,
    };
    let seconds = state.start.elapsed().as_secs_f64();
    let Some(publishing) = publishing else {
        anyhow::bail!("no publish was confirmed for {}", plan.stall);
    };
    if !is_stalled {
        let unsettled = state.resources.unsettled(&state.clients.admin).await?;
        ensure!(unsettled == 0, "{unsettled} messages are unsettled, though all were acknowledged");
    }
    let mut verifier = state.verifier.lock();
    let delivering = seconds - verifier.first_arrival_micros as f64 / 1e6;
    Ok(Report {
        plan,
        seconds,
        messages_per_second: f64::from(plan.count) / seconds,
        published_per_second: f64::from(plan.count) / publishing.elapsed.as_secs_f64(),
        delivered_per_second: verifier.arrived as f64 / delivering,
        faults: verifier.faults(),
        publish_millis: Latency::of(publishing.latencies_micros),
        end_to_end_millis: Latency::of(std::mem::take(&mut verifier.latencies_micros)),
    })
}

async fn join_all<T: 'static>(mut tasks: JoinSet<anyhow::Result<T>>) -> anyhow::Result<Vec<T>> {
    let mut results = Vec::new();
    while let Some(result) = tasks.join_next().await {
        results.push(result??);
    }
    Ok(results)
}

impl RunState {
    pub fn micros(&self) -> u64 {
        self.start.elapsed().as_micros() as u64
    }

    async fn show_until_stalled(&self) {
        let Plan { count, stall, delay, .. } = self.plan;
        let stall_timeout = stall.duration() + delay.unwrap_or_default().duration();
        let bar =
            progress("publishes and deliveries", Some(u64::from(count) + self.plan.deliveries()));
        let mut last_progress_at = Instant::now();
        while last_progress_at.elapsed() < stall_timeout {
            sleep(Duration::from_millis(100)).await;
            let steps = self.confirmed.load(Relaxed) + self.verifier.lock().arrived;
            if steps != bar.position() {
                bar.set_position(steps);
                last_progress_at = Instant::now();
            }
        }
    }
}
