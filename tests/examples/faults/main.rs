//! The long fault test. Start it with `tests/faults`.

mod overload;

use std::{
    process::ExitCode,
    thread,
    time::{Duration, Instant},
};

use clap::Parser;
use rowmq_tests::{
    Dialect,
    faults::{Fault, Plan, Report, Trial, Versions},
};
use tokio::{runtime::Runtime, time::sleep};

/// The next fault waits no longer than this for its share of the messages.
const LONGEST_CALM: Duration = Duration::from_secs(30);

/// Publishes and consumes under faults and changes, checks every promise, and prints Markdown
#[derive(Parser)]
#[command(bin_name = "tests/faults")]
struct Options {
    /// The databases to try, all at the same time
    #[arg(long, value_delimiter = ',', default_value = "sqlite,postgres,mariadb")]
    on: Vec<Dialect>,
    /// Go on until this many messages are confirmed
    #[arg(long, default_value_t = 1_000_000)]
    messages: u64,
    /// And until this many faults and changes have struck
    #[arg(long, default_value_t = 200)]
    faults: u32,
    /// The faults and changes to choose from, instead of all
    #[arg(long, value_delimiter = ',')]
    only: Vec<Fault>,
    /// Which programs the brokers run
    #[arg(long, default_value = "upgraded")]
    brokers: Versions,
    /// The most messages a second, on each database
    #[arg(long, default_value_t = 3000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Instead, offer a broker ten times what its database can take
    #[arg(long, exclusive = true)]
    overload: bool,
}

fn main() -> ExitCode {
    let (options, mut code) = (Options::parse(), ExitCode::SUCCESS);
    if options.overload {
        runtime().block_on(overload::run());
        return code;
    }
    let fits = |dialect| options.only.is_empty() || options.only.iter().any(|it| it.fits(dialect));
    if let Some(dialect) = options.on.iter().find(|dialect| !fits(**dialect)) {
        eprintln!("error: nothing in --only fits {}; leave it out of --on", dialect.name());
        return ExitCode::FAILURE;
    }
    // Each has threads of its own, so that one's checker holds up no other's clients.
    let start = |&dialect: &Dialect| {
        let plan = Plan {
            dialect,
            versions: options.brokers,
            faults: options.only.clone(),
            between_upgrades: options.faults / 25,
            rate: options.rate,
            seed: options.seed,
        };
        let (messages, faults) = (options.messages, options.faults);
        thread::spawn(move || runtime().block_on(run(plan, messages, faults)))
    };
    let trials: Vec<_> = options.on.iter().map(start).collect();
    let outcomes: Vec<_> = trials.into_iter().map(thread::JoinHandle::join).collect();
    println!(
        "| Database | Minutes | Faults and changes | Confirmed | Unanswered | Deliveries | \
         Dead letters | Slowest recovery | Violations |\n|---|---|---|---|---|---|---|---|---|"
    );
    for (dialect, outcome) in options.on.iter().zip(outcomes) {
        let Ok((report, time)) = outcome else {
            eprintln!("{}: the trial broke off", dialect.name());
            code = ExitCode::FAILURE;
            continue;
        };
        let Report { faults, confirmed, unknown, deliveries, dead_letters, recoveries, findings } =
            &report;
        println!(
            "| {} | {:.0} | {} | {confirmed} | {unknown} | {deliveries} | {dead_letters} | {:.1} s | {} |",
            dialect.name(),
            time.as_secs_f64() / 60.0,
            faults.values().sum::<u32>(),
            recoveries.values().max().copied().unwrap_or_default().as_secs_f64(),
            findings.0.values().map(|(count, _)| count).sum::<usize>(),
        );
        if !findings.0.is_empty() {
            code = ExitCode::FAILURE;
        }
    }
    code
}

fn runtime() -> Runtime {
    Runtime::new().expect("a runtime")
}

/// The faults are spread evenly over the messages, so that both numbers are reached together.
async fn run(plan: Plan, messages: u64, faults: u32) -> (Report, Duration) {
    let (name, started) = (plan.dialect.name(), Instant::now());
    let mut trial = Trial::start(plan).await;
    let mut calm_since = Instant::now();
    loop {
        let (confirmed, struck) = trial.progress();
        if confirmed >= messages && struck >= faults {
            break;
        }
        let is_due =
            struck < faults && confirmed >= messages / u64::from(faults) * u64::from(struck);
        if is_due || calm_since.elapsed() > LONGEST_CALM {
            let fault = trial.inflict_next().await;
            let seconds = started.elapsed().as_secs();
            eprintln!("{name}: {seconds} s, {confirmed} messages, fault {}: {fault:?}", struck + 1);
            calm_since = Instant::now();
        } else {
            sleep(Duration::from_millis(50)).await;
        }
    }
    let report = trial.finish().await;
    eprintln!("{name}: {report:#?}");
    (report, started.elapsed())
}
