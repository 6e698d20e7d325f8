//! Short trials pick each contender's best set-up for a work, and then all take turns at it.

use rowmq_tests::Dialect;

use crate::{
    contender::{Contender, JETSTREAM, SYNCED_JETSTREAM},
    deployment::Figures,
    load::median,
    works::{Variant, Work},
};

#[derive(Clone, Copy, clap::Args)]
pub struct Effort {
    /// Runs of each contender at each work, of which the median counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    pub runs: u8,
    /// About how long one run takes
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=60))]
    pub seconds: u8,
}

/// What one contender has done at one variant of a work.
pub struct Outcome {
    pub work: Work,
    pub contender: &'static str,
    pub is_rowmq: bool,
    pub variant: Variant,
    pub set_up: String,
    /// Each figure is the median of the runs.
    pub figures: Figures,
}

struct Entry<'a> {
    work: &'a Work,
    contender: &'a Contender,
    variant: Variant,
}

pub async fn measure(work: &Work, contenders: &[Contender], effort: Effort) -> Vec<Outcome> {
    let seconds = f64::from(effort.seconds);
    let mut entries = Vec::new();
    for contender in contenders.iter().filter(|it| takes_part(it, work)) {
        let others = if contender.server().is_some() { work.variants } else { &[] };
        for &variant in [Variant::Usual].iter().chain(others) {
            let entry = Entry { work, contender, variant };
            let (rate, set_up) = entry.best_set_up(seconds / 2.0).await;
            entries.push((entry, (rate * seconds) as u64, set_up, Vec::new()));
        }
    }
    for _ in 0..effort.runs {
        for (entry, count, set_up, runs) in &mut entries {
            runs.push(entry.run(*count, set_up).await);
        }
    }
    entries.into_iter().map(|(entry, _, set_up, runs)| entry.outcome(set_up, &runs)).collect()
}

fn takes_part(contender: &Contender, work: &Work) -> bool {
    match contender.server() {
        Some(server) => server.dialect() != Dialect::Sqlite || work.layout.distance.is_none(),
        None => work.peers.contains(&contender.name),
    }
}

impl Entry<'_> {
    async fn run(&self, count: u64, set_up: &str) -> Figures {
        let Self { work, contender, variant } = self;
        let own = if contender.server().is_some() { &work.own_flags } else { "" };
        let flags = format!("--count {} {} {own} {set_up}", count.max(1), work.flags);
        contender.measure(variant.apply(work.layout), &flags).await
    }

    fn set_ups(&self) -> Vec<String> {
        let Work { workers, flags, .. } = self.work;
        let as_flags = |&(producers, consumers): &(u32, u32)| {
            format!("--producers {producers} --consumers {consumers}")
        };
        let mut set_ups: Vec<_> = workers.iter().map(as_flags).collect();
        if [JETSTREAM, SYNCED_JETSTREAM].contains(&self.contender.name) {
            // One ack for a whole batch needs a single consumer, so it is no way to work with 32.
            let lone = workers.iter().take(3).filter(|_| !flags.ends_with("batch 1"));
            set_ups.extend(lone.map(|it| as_flags(&(it.0, 1)) + " --ack-all"));
            if !flags.contains("--batch 1 ") {
                let few = set_ups.iter().filter(|it| !it.contains(" 64 ") && !it.contains(" 32 "));
                set_ups.extend(few.map(|it| format!("{it} --atomic")).collect::<Vec<_>>());
            }
        }
        set_ups
    }

    /// Its rate in the trial, and its flags.
    async fn best_set_up(&self, trial_seconds: f64) -> (f64, String) {
        let (set_ups, name, probe) = (self.set_ups(), self.contender.name, self.work.probe);
        // With nothing to choose, a trial only tells how many messages make a run.
        let seconds = if set_ups.len() == 1 { trial_seconds / 2.0 } else { trial_seconds };
        let mut best = (self.run(probe, &set_ups[0]).await.rate, None);
        for set_up in set_ups.iter().rev() {
            // In a shorter trial, opening connections counts against the set-ups with many workers.
            let is_slow = name == SYNCED_JETSTREAM && !set_up.ends_with("--atomic");
            let count = if is_slow { probe } else { (best.0 * seconds) as u64 };
            let rate = self.run(count, set_up).await.rate;
            eprintln!("  {}, {set_up}: {rate:.0}", self.variant.of(name));
            if best.1.is_none() || rate > best.0 {
                best = (rate, Some(set_up.clone()));
            }
        }
        (best.0, best.1.unwrap_or_default())
    }

    fn outcome(self, set_up: String, runs: &[Figures]) -> Outcome {
        let Self { work, contender, variant } = self;
        let each = |figure: fn(&Figures) -> f64| runs.iter().map(figure).collect::<Vec<_>>();
        let rates = each(|it| it.rate);
        eprintln!("{}, {}: runs of {rates:.0?}", variant.of(&work.name), contender.name);
        let figures = Figures {
            rate: median(rates),
            brokers: median(each(|it| it.brokers)),
            database: median(each(|it| it.database)),
            load: median(each(|it| it.load)),
            network: median(each(|it| it.network)),
        };
        let (is_rowmq, contender) = (contender.server().is_some(), contender.name);
        Outcome { work: work.clone(), contender, is_rowmq, variant, set_up, figures }
    }
}
