//! A fault test in the manner of Jepsen.
//!
//! | Module | Job |
//! |---|---|
//! | `topology` | Topics and groups of every mode |
//! | `producer`, `consumer`, `clients` | Work without pause, and write the `history` |
//! | `observer` | Adds the groups' figures and the brokers' readiness to it |
//! | `fault` | What can strike, and in which order |
//! | `nemesis` | Kills, freezes, crashes, cuts, stalls, steps clocks, fails over and upgrades |
//! | `changes` | Changes filters, TTLs, limits, subscriptions and groups |
//! | `checker` | Holds the history against the promises |
//!
//! A seed fixes the faults and each client's choices, but not how they interleave.

mod changes;
mod checker;
mod clients;
mod consumer;
mod fault;
mod history;
mod nemesis;
mod observer;
mod producer;
mod topology;

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use clap::ValueEnum;
use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::Value;
use tokio::{task::JoinSet, time::sleep};
use tokio_util::sync::CancellationToken;

use self::{
    changes::Admin,
    clients::{Clients, Request, number_of},
    consumer::Consumer,
    fault::Schedule,
    history::{History, Outcome, Presence, now},
    nemesis::Nemesis,
    producer::Producer,
    topology::{LEASE, ORDERS, READERS, TOPICS, Topic},
};
pub use self::{
    checker::{Findings, Violation},
    fault::{Fault, Versions},
};
use crate::{Dialect, PATIENCE};

const PRODUCERS: u32 = 12;
/// Steps of the clock take turns at these sizes, in seconds. The long one outlasts the checker's
/// patience with a group that stalls. Together with a request's repeats it stays under five minutes,
/// for which a broker remembers an ack, so that no step makes a repeat unsafe.
const STEPS: [i64; 2] = [180, 2];

#[derive(Clone, Debug)]
pub struct Plan {
    pub dialect: Dialect,
    pub versions: Versions,
    /// With none, all that fit the database.
    pub faults: Vec<Fault>,
    /// The faults between one broker's upgrade and the next.
    pub between_upgrades: u32,
    /// The most messages a second.
    pub rate: u32,
    pub seed: u64,
}

/// Brokers under load, from [`start`](Self::start) to [`finish`](Self::finish).
pub struct Trial {
    producers: Crew,
    consumers: Crew,
    clients: Arc<Clients>,
    nemesis: Nemesis,
    schedule: Schedule,
    rate: u32,
    report: Report,
}

#[derive(Debug, Default)]
pub struct Report {
    pub faults: BTreeMap<Fault, u32>,
    /// Messages.
    pub confirmed: u64,
    /// Messages whose publish was sent once and got no answer.
    pub unknown: usize,
    pub deliveries: usize,
    pub dead_letters: usize,
    /// For each kind of outage, the longest from its end until every broker confirmed a publish.
    pub recoveries: BTreeMap<Fault, Duration>,
    pub findings: Findings,
}

#[derive(Default)]
struct Crew {
    tasks: JoinSet<()>,
    stop: CancellationToken,
}

impl Crew {
    async fn dismiss(&mut self) {
        self.stop.cancel();
        std::mem::take(&mut self.tasks).join_all().await;
    }
}

impl Trial {
    pub async fn start(plan: Plan) -> Self {
        let Plan { dialect, versions, mut faults, between_upgrades, rate, seed } = plan;
        let mut dice = StdRng::seed_from_u64(seed);
        let nemesis = Nemesis::start(dialect, versions, StdRng::from_rng(&mut dice)).await;
        if faults.is_empty() {
            faults = Fault::value_variants().to_vec();
        }
        faults.retain(|fault| fault.fits(dialect));
        let upgrades = if versions == Versions::Upgraded { nemesis.brokers.len() } else { 0 };
        let schedule = Schedule::new(faults, upgrades, between_upgrades);

        topology::declare(nemesis.brokers[0].http()).await;
        let (lease, readers) = (LEASE.as_micros() as i64, READERS.map(|it| it.0).into());
        let history = History { lease, readers, ..History::default() };
        let clients = Arc::new(Clients::new(nemesis.doors(), history));
        let (producers, mut consumers, report) = <(Crew, Crew, Report)>::default();
        for (reader, (_, count)) in READERS.into_iter().enumerate() {
            for dice in (0..count).map(|_| StdRng::from_rng(&mut dice)) {
                let consumer = Consumer { clients: clients.clone(), dice, reader };
                consumers.tasks.spawn(consumer.run(consumers.stop.clone()));
            }
        }
        consumers.tasks.spawn(observer::watch_figures(clients.clone(), consumers.stop.clone()));
        let mut trial = Self { producers, consumers, clients, nemesis, schedule, rate, report };
        trial.start_producers();
        trial
    }

    fn producer(&mut self) -> Producer {
        Producer { clients: self.clients.clone(), dice: StdRng::from_rng(&mut self.nemesis.dice) }
    }

    fn start_producers(&mut self) {
        self.producers = Crew::default();
        for _ in 0..PRODUCERS {
            let (rate, stop) = (self.rate.div_ceil(PRODUCERS), self.producers.stop.clone());
            let work = self.producer().run(rate, stop);
            self.producers.tasks.spawn(work);
        }
    }

    /// The messages and the faults so far.
    pub fn progress(&self) -> (u64, u32) {
        (self.clients.confirmed.load(Relaxed), self.report.faults.values().sum())
    }

    /// Inflicts each of the plan's faults once, and makes the upgrades.
    pub async fn inflict_each(&mut self) {
        self.inflict_next().await;
        while !self.schedule.is_between_rounds() {
            self.inflict_next().await;
        }
    }

    /// Lets the clients work for a moment, inflicts a fault, and waits for the end of an outage.
    pub async fn inflict_next(&mut self) -> Fault {
        sleep(Duration::from_millis(self.nemesis.dice.random_range(200..800))).await;
        let fault = self.schedule.next(&mut self.nemesis.dice);
        self.inflict(fault).await;
        *self.report.faults.entry(fault).or_default() += 1;
        if fault.is_outage() {
            let ended = Instant::now();
            self.probe(ORDERS).await;
            let slowest = self.report.recoveries.entry(fault).or_default();
            *slowest = ended.elapsed().max(*slowest);
            self.await_readiness(true).await;
        }
        fault
    }

    async fn inflict(&mut self, fault: Fault) {
        let step = STEPS[self.report.faults.get(&fault).map_or(0, |it| *it as usize) % STEPS.len()];
        let mut admin = Admin { nemesis: &mut self.nemesis, clients: &self.clients };
        match fault {
            Fault::ChangeFilter => admin.change_filter().await,
            Fault::ShortenTtl => admin.shorten_ttl().await,
            Fault::LengthenTtl => admin.lengthen_ttl().await,
            Fault::ChangeLimits => admin.change_limits().await,
            Fault::Resubscribe => admin.remove_and_restore(Presence::Unsubscribed).await,
            Fault::RecreateGroup => admin.remove_and_restore(Presence::Deleted).await,
            Fault::StepClockForward => self.step_forward(step).await,
            Fault::StepClockBack => {
                self.nemesis.step_clock(-step);
                sleep(LEASE).await;
                // Other keys' messages, or the next step forward, would hide those that are stuck.
                self.producers.dismiss().await;
                self.drain(false).await;
                self.start_producers();
            }
            Fault::RefuseWrites => {
                self.nemesis.database.set_read_only(true).await;
                self.await_readiness(false).await;
                self.nemesis.database.set_read_only(false).await;
            }
            _ => self.nemesis.inflict(fault).await,
        }
    }

    /// No request is repeated across two of these.
    async fn step_forward(&mut self, seconds: i64) {
        self.nemesis.step_clock(seconds);
        self.clients.outlast_repeats().await;
    }

    async fn probe(&mut self, topic: Topic) {
        let producers = Vec::from_iter((0..self.nemesis.brokers.len()).map(|_| self.producer()));
        let probes = producers
            .into_iter()
            .zip(&self.nemesis.brokers)
            .map(|(mut it, broker)| async move { it.probe(broker.http(), topic, 8).await });
        join_all(probes).await;
    }

    async fn await_readiness(&mut self, expected: bool) {
        let producers = Vec::from_iter((0..self.nemesis.brokers.len()).map(|_| self.producer()));
        let brokers = self.nemesis.brokers.iter().map(|broker| broker.http()).enumerate();
        let waits = producers.into_iter().zip(brokers);
        join_all(waits.map(|(it, broker)| observer::await_readiness(it, broker, expected))).await;
    }

    /// Stops publishing, lets the consumers finish, and checks the history.
    pub async fn finish(mut self) -> Report {
        self.producers.dismiss().await;
        // A delayed message may rightly wait until the clock shows its time again.
        while let (offset, highest) = self.nemesis.offsets()
            && offset < highest
        {
            self.step_forward(STEPS[0].min(highest - offset)).await;
        }
        for topic in TOPICS {
            self.probe(topic).await;
        }
        self.drain(true).await;
        self.consumers.dismiss().await;
        let dead = self.dead_letters().await;

        let history = std::mem::take(&mut *self.clients.history.lock());
        let (outages, steps) = (self.nemesis.outages.clone(), self.nemesis.steps.clone());
        let history = History { dead, outages, steps, end: now(), ..history };
        let unknown = history.batches.iter().filter(|it| it.outcome == Outcome::Unknown);
        Report {
            confirmed: self.progress().0,
            unknown: unknown.map(|it| it.messages.len()).sum(),
            deliveries: history.receives.iter().map(|it| it.deliveries.len()).sum(),
            dead_letters: history.dead.len(),
            findings: checker::check(&history),
            ..self.report
        }
    }

    /// Gives up when nothing moves any more. The checker then finds what is missing or stuck.
    async fn drain(&self, with_delayed: bool) {
        let (mut least, mut moved_at) = (usize::MAX, Instant::now());
        while moved_at.elapsed() < PATIENCE {
            // In the order in which a message moves, so that none slips through.
            let delayed = self.get("/v1/messages?status=delayed&limit=1").await;
            let mut left = usize::from(with_delayed && delayed["messages"][0].is_object());
            for reader in 0..READERS.len() {
                left += observer::backlog(&self.clients, reader).await;
            }
            if left == 0 {
                return;
            }
            if left < least {
                (least, moved_at) = (left, Instant::now());
            }
            sleep(Duration::from_millis(200)).await;
        }
    }

    async fn dead_letters(&self) -> Vec<(usize, u64)> {
        let mut dead = Vec::new();
        for (index, (reader, _)) in READERS.iter().enumerate() {
            let mut cursor = Some(String::new());
            while let Some(query) = cursor {
                let path = format!("/v1/groups/{}/dead-letters?limit=1000{query}", reader.group);
                let page = self.get(&path).await;
                let bodies =
                    page["messages"].as_array().into_iter().flatten().map(|it| &it["body"]);
                dead.extend(
                    bodies.map(|body| (index, number_of(body.as_str().unwrap_or_default()))),
                );
                cursor = page["next"].as_str().map(|next| format!("&cursor={next}"));
            }
        }
        dead
    }

    async fn get(&self, path: &str) -> Value {
        self.clients.persist(&Request::get(path.into()), 200).await.0
    }
}
