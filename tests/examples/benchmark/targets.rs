//! The targets, and whether the measured figures meet them.

use crate::{
    contender::{JETSTREAM, PGMQ, RABBITMQ, SYNCED_JETSTREAM},
    deployment::Figures,
    load::Table,
    rates::Outcome,
    works::{ALL_PEERS, Variant},
};

/// A work, the least factor, and the peers whose fastest it applies to.
const AGAINST_PEERS: [(&str, f64, &[&str]); 9] = [
    ("hundreds", 2.5, &[JETSTREAM]),
    ("hundreds", 3.0, &[PGMQ]),
    ("hundreds", 5.0, &[RABBITMQ]),
    ("thousands", 3.0, ALL_PEERS),
    ("singles", 5.0, &[PGMQ]),
    ("singles", 1.0, &[RABBITMQ]),
    ("singles", 2.0, &[SYNCED_JETSTREAM]),
    ("merged", 1.0, &[JETSTREAM]),
    ("distant-singles", 7.0, &[PGMQ]),
];

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

impl Bound {
    /// The cell of a figure that is shown as `text`.
    pub fn verdict(self, figure: f64, text: &str) -> String {
        let is_met = match self {
            Self::AtLeast(least) => figure >= least,
            Self::AtMost(most) => figure <= most,
        };
        format!("{text}, {}", if is_met { "met" } else { "missed" })
    }
}

/// A measured ratio, and its target.
struct Ratio {
    /// Names the dividend, unless that is the work's rate.
    subject: &'static str,
    value: f64,
    bound: Bound,
    /// Names the divisor.
    against: &'static str,
}

/// Every ratio of which both sides were measured.
pub fn ratios(outcomes: &[Outcome]) -> Table {
    let mut table = Table::default();
    for own in outcomes.iter().filter(|it| it.is_rowmq && it.variant == Variant::Usual) {
        let all = against_peers(own, outcomes).chain(against_itself(own, outcomes));
        for Ratio { subject, value, bound, against } in all {
            let target = match bound {
                Bound::AtLeast(factor) => format!("at least {factor}"),
                Bound::AtMost(factor) => format!("at most {factor}"),
            };
            let row = format!("{}: {subject}{target} × {against}", own.work.name);
            table.set(&row, own.contender, bound.verdict(value, &format!("{value:.2}")));
        }
    }
    table
}

fn find(outcomes: &[Outcome], work: &str, contender: &str, variant: Variant) -> Option<Figures> {
    let mut of_work = outcomes.iter().filter(|it| it.work.id == work);
    of_work.find(|it| it.contender == contender && it.variant == variant).map(|it| it.figures)
}

fn against_peers(own: &Outcome, outcomes: &[Outcome]) -> impl Iterator<Item = Ratio> {
    let targets = AGAINST_PEERS.into_iter().filter(|(work, ..)| *work == own.work.id);
    targets.filter_map(|(work, factor, peers)| {
        let rates = peers.iter().map(|it| Some(find(outcomes, work, it, Variant::Usual)?.rate));
        let fastest = rates.collect::<Option<Vec<_>>>()?.into_iter().reduce(f64::max)?;
        let against = if let [only] = peers { only } else { "the fastest peer" };
        let value = own.figures.rate / fastest;
        Some(Ratio { subject: "", value, bound: Bound::AtLeast(factor), against })
    })
}

fn against_itself(own: &Outcome, outcomes: &[Outcome]) -> Vec<Ratio> {
    let (id, usual) = (own.work.id.as_str(), own.figures);
    let variant = |variant| find(outcomes, id, own.contender, variant);
    let rate = |other: Option<Figures>, least, against| {
        let value = usual.rate / other?.rate;
        Some(Ratio { subject: "", value, bound: Bound::AtLeast(least), against })
    };
    let mut ratios = Vec::new();
    if ["ordered", "failing"].contains(&id) {
        let hundreds = find(outcomes, "hundreds", own.contender, Variant::Usual);
        ratios.extend(rate(hundreds, 0.7, "its own batches of 100"));
    }
    ratios.extend(rate(variant(Variant::Loopback), 0.8, "its rate on loopback"));
    ratios.extend(rate(variant(Variant::RelayWithoutDelay), 0.8, "its rate with no delay"));
    ratios.extend(rate(variant(Variant::Released), 1.0, "the last release"));
    if let Some(released) = variant(Variant::Released).filter(|_| id == "singles") {
        ratios.push(Ratio {
            subject: "the broker's processor time ",
            value: usual.brokers / released.brokers,
            bound: Bound::AtMost(0.4),
            against: "the last release's",
        });
    }
    if let Some(three) = variant(Variant::ThreeBrokers) {
        let has_many_partitions = id.ends_with("-16p");
        ratios.push(Ratio {
            subject: "three brokers ",
            value: three.rate / usual.rate,
            bound: Bound::AtLeast(if has_many_partitions { 1.0 } else { 0.85 }),
            against: "one",
        });
        ratios.extend(has_many_partitions.then(|| Ratio {
            subject: "the processor time of three brokers and their database ",
            value: (three.brokers + three.database) / (usual.brokers + usual.database),
            bound: Bound::AtMost(1.25),
            against: "that with one",
        }));
    }
    ratios
}
