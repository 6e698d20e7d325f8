//! The works whose rates are measured.

use std::time::Duration;

use crate::{
    contender::{JETSTREAM, PGMQ, RABBITMQ, SYNCED_JETSTREAM},
    deployment::{Layout, Route},
    network::DISTANCE,
};

#[derive(Clone)]
pub struct Work {
    /// What selects it on the command line.
    pub id: String,
    pub name: String,
    pub flags: &'static str,
    /// Only RowMQ's.
    pub own_flags: String,
    /// The numbers of producers and consumers to try.
    pub workers: &'static [(u32, u32)],
    pub layout: Layout,
    pub peers: &'static [&'static str],
    /// How else RowMQ does this work, to be compared with itself.
    pub variants: &'static [Variant],
    /// The messages of a first look, which tells how many make a trial.
    pub probe: u64,
}

/// One change to a work's layout.
#[derive(Clone, Copy, PartialEq)]
pub enum Variant {
    Usual,
    Released,
    Loopback,
    RelayWithoutDelay,
    ThreeBrokers,
}

impl Variant {
    pub fn apply(self, layout: Layout) -> Layout {
        match self {
            Self::Usual => layout,
            Self::Released => Layout { is_released: true, ..layout },
            Self::Loopback => Layout { distance: None, ..layout },
            Self::RelayWithoutDelay => Layout { distance: Some(Duration::ZERO), ..layout },
            Self::ThreeBrokers => Layout { brokers: 3, ..layout },
        }
    }

    /// The name of a row of figures.
    pub fn of(self, name: &str) -> String {
        let suffix = match self {
            Self::Usual => "",
            Self::Released => " (the last release)",
            Self::Loopback => " (on loopback)",
            Self::RelayWithoutDelay => " (through the relay, with no delay)",
            Self::ThreeBrokers => " (three brokers)",
        };
        format!("{name}{suffix}")
    }
}

pub const ALL_PEERS: &[&str] = &[JETSTREAM, SYNCED_JETSTREAM, RABBITMQ, PGMQ];

impl Work {
    fn called(&self, id: &str, name: &str) -> Self {
        Self { id: id.to_owned(), name: name.to_owned(), ..self.clone() }
    }

    /// With the database 1 ms away.
    fn distant(&self) -> Self {
        let (id, name) = (format!("distant-{}", self.id), format!("{}, 1 ms away", self.name));
        let layout = Layout { distance: Some(DISTANCE), ..self.layout };
        Self { layout, peers: &[PGMQ], variants: &[], ..self.called(&id, &name) }
    }

    /// With the database 1 ms away, on one broker and on three.
    fn on_brokers(&self, route: Route, partitions: u32) -> Self {
        let distant = self.distant();
        let way = if route == Route::Proxy { "proxy" } else { "client" };
        let plural = if partitions == 1 { "" } else { "s" };
        Self {
            id: format!("brokers-{}-{way}-{partitions}p", self.id),
            name: format!("{}, through the {way}, {partitions} partition{plural}", distant.name),
            own_flags: format!("--partitions {partitions}"),
            layout: Layout { route, ..distant.layout },
            peers: &[],
            variants: &[Variant::ThreeBrokers],
            ..distant
        }
    }
}

pub fn all() -> Vec<Work> {
    let hundreds = Work {
        id: "hundreds".to_owned(),
        name: "Batches of 100".to_owned(),
        flags: "--batch 100 --receive-batch 100",
        own_flags: String::new(),
        workers: &[(2, 2), (8, 8), (32, 32), (64, 64)],
        layout: Layout::SIMPLE,
        peers: ALL_PEERS,
        variants: &[Variant::Released],
        probe: 6000,
    };
    let thousands = Work {
        flags: "--batch 1000 --receive-batch 1000",
        workers: &[(2, 2), (4, 4), (8, 8), (16, 16)],
        ..hundreds.called("thousands", "Batches of 1,000")
    };
    let singles = Work {
        flags: "--batch 1 --receive-batch 1",
        workers: &[(32, 32)],
        probe: 1000,
        ..hundreds.called("singles", "One message per request")
    };
    let merged = Work {
        flags: "--batch 1 --receive-batch 1000",
        own_flags: "--merge".to_owned(),
        workers: &[(256, 1), (256, 4)],
        layout: Layout { route: Route::Client, ..Layout::SIMPLE },
        peers: &[JETSTREAM],
        ..hundreds.called("merged", "Single calls from 256 tasks")
    };
    let own = |id, name, flags: &str| Work {
        own_flags: flags.to_owned(),
        peers: &[],
        ..hundreds.called(id, name)
    };
    // More callers would hide the distance, so their number is fixed.
    let few_hundreds =
        Work { workers: &[(8, 8)], ..hundreds.called("hundreds", "Batches of 100, 8 + 8 callers") };

    let mut works = vec![
        hundreds.clone(),
        thousands,
        singles.clone(),
        merged,
        own("ordered", "Ordered, 10,000 keys", "--mode ordered"),
        own("failing", "1% of attempts fail", "--fail 1"),
        singles.distant(),
        Work {
            variants: &[Variant::Loopback, Variant::RelayWithoutDelay],
            ..few_hundreds.distant()
        },
    ];
    for work in [singles, few_hundreds] {
        for route in [Route::Client, Route::Proxy] {
            works.extend([1, 16].map(|partitions| work.on_brokers(route, partitions)));
        }
    }
    works
}
