//! RowMQ beside its peers, its last release and itself: chooses the rows, and prints the tables.

use std::time::Duration;

use anyhow::ensure;
use rowmq_tests::Dialect;

use crate::{
    contender::Contender,
    deployment::{Figures, Layout},
    latency,
    load::{Table, mib, rounded},
    network,
    rates::{self, Effort, Outcome},
    round_trips,
    targets::{self, Bound},
    works::{self, ALL_PEERS, Variant, Work},
};

const ROUND_TRIPS: &str = "round-trips";
const MEMORY: &str = "memory";
const IDLE_TIME: Duration = Duration::from_secs(3);
const IDLE_MIB: f64 = 32.0;
const PEAK_MIB: f64 = 256.0;

#[derive(clap::Args)]
#[command(after_help = format!("Rows:\n  {}", row_ids().join("\n  ")))]
pub struct Options {
    /// Only the rows whose names start with one of these
    rows: Vec<String>,
    #[command(flatten)]
    effort: Effort,
    /// Leave out JetStream, RabbitMQ and PGMQ
    #[arg(long)]
    no_peers: bool,
    /// Leave out the last release's broker
    #[arg(long)]
    no_release: bool,
}

impl Options {
    fn selects(&self, id: &str) -> bool {
        self.rows.is_empty() || self.rows.iter().any(|start| id.starts_with(start))
    }

    fn works(&self) -> Vec<Work> {
        let mut works = works::all();
        works.retain(|work| self.selects(&work.id));
        for work in &mut works {
            if self.no_peers {
                work.peers = &[];
            }
            if self.no_release && work.variants == [Variant::Released] {
                work.variants = &[];
            }
        }
        works
    }
}

fn row_ids() -> Vec<String> {
    let others = latency::CASES.iter().map(|case| case.id).chain([ROUND_TRIPS, MEMORY]);
    works::all().into_iter().map(|work| work.id).chain(others.map(str::to_owned)).collect()
}

pub async fn run(options: &Options, dialects: &[Dialect]) -> anyhow::Result<()> {
    let ids = row_ids();
    for start in &options.rows {
        let is_known = ids.iter().any(|id| id.starts_with(start));
        ensure!(is_known, "no row starts with {start}; the rows are {}", ids.join(", "));
    }
    let (works, mut contenders) = (options.works(), Vec::new());
    for dialect in dialects {
        contenders.push(Contender::rowmq(*dialect).await);
    }
    for peer in ALL_PEERS.iter().filter(|it| works.iter().any(|work| work.peers.contains(it))) {
        contenders.push(Contender::peer(peer).await);
    }
    let mut outcomes = Vec::new();
    for work in &works {
        outcomes.extend(rates::measure(work, &contenders, options.effort).await);
    }
    contenders.retain(|contender| contender.server().is_some());

    let mut latencies = Table::default();
    for case in latency::CASES.iter().filter(|case| options.selects(case.id)) {
        for contender in &contenders {
            case.measure(contender, options.effort, !options.no_release, &mut latencies).await;
        }
    }
    let [distances, counts] = round_trips(&contenders, options).await;
    let memory = memory(&contenders, options).await;
    let ([speeds, costs, set_ups], ratios) = (tables_of(&outcomes), targets::ratios(&outcomes));

    speeds.print("Messages a second");
    ratios.print("Ratio, and its target");
    costs.print("µs for a message: brokers, database, load, relay and proxy");
    latencies.print("Publish to delivery: p50, p99");
    counts.print("Round trips waited for");
    memory.print("A broker's memory");
    distances.print("Round trip to the database");
    set_ups.print("Best set-up");
    Ok(())
}

/// The rates, the processor times and the set-ups that won a trial.
fn tables_of(outcomes: &[Outcome]) -> [Table; 3] {
    let [mut speeds, mut costs, mut set_ups] = <[Table; 3]>::default();
    for Outcome { work, contender, is_rowmq, variant, set_up, figures } in outcomes {
        let (row, Figures { rate, brokers, database, load, network }) =
            (variant.of(&work.name), *figures);
        speeds.set(&row, contender, rounded(rate));
        if *is_rowmq {
            costs.set(&row, contender, [brokers, database, load, network].map(rounded).join(", "));
        }
        if work.workers.len() > 1 {
            set_ups.set(&row, contender, set_up.clone());
        }
    }
    [speeds, costs, set_ups]
}

/// How long one takes, and how many a request waits for.
async fn round_trips(own: &[Contender], options: &Options) -> [Table; 2] {
    let [mut times, mut counts] = <[Table; 2]>::default();
    for contender in own {
        let Some(server) = contender.server().filter(|it| it.dialect() != Dialect::Sqlite) else {
            continue;
        };
        let cell = network::round_trip_times(server).await;
        times.set("`SELECT 1` on loopback, and 1 ms away", contender.name, cell);
        if options.selects(ROUND_TRIPS) {
            round_trips::measure(server, &mut counts).await;
        }
    }
    [times, counts]
}

async fn memory(own: &[Contender], options: &Options) -> Table {
    let mut table = Table::default();
    for contender in own {
        let mut set = |when: &str, mib: f64, most: f64| {
            let cell = Bound::AtMost(most).verdict(mib, &format!("{mib:.0} MiB"));
            table.set(&format!("{when}: at most {most} MiB"), contender.name, cell);
        };
        if options.selects(MEMORY) {
            let idle = contender.deployed(Layout::SIMPLE, async |deployment| {
                tokio::time::sleep(IDLE_TIME).await;
                mib(deployment.brokers[0].process().memory())
            });
            set("When idle", idle.await, IDLE_MIB);
        }
        if let Some(peak) = contender.peak_mib() {
            set("The most in any trial or run", peak, PEAK_MIB);
        }
    }
    table
}
