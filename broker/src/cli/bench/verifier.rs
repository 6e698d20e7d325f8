//! Checks that every message arrives once, and in order where order is promised.

use std::{fmt, ops::Range};

use anyhow::{Context, ensure};

use super::plan::{GroupMode, Plan};

/// Latencies are sampled evenly down to about this many.
const SAMPLES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub struct Faults {
    pub lost: u64,
    pub duplicated: u64,
    /// Messages that arrived after a later message of their key, where order is promised.
    pub reordered: u64,
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { lost, duplicated, reordered } = self;
        write!(f, "{lost} lost, {duplicated} duplicated, {reordered} reordered")
    }
}

#[derive(Clone)]
struct GroupArrivals {
    /// A bit for each message, which is set when the message arrives.
    seen: Vec<u64>,
    /// The highest index of each key, if order is promised.
    last_of_key: Vec<Option<u32>>,
}

pub struct Verifier {
    count: u32,
    groups: Vec<GroupArrivals>,
    faults: Faults,
    pub arrived: u64,
    pub first_arrival_micros: u64,
    pub latencies_micros: Vec<u64>,
}

impl Verifier {
    pub fn new(plan: &Plan) -> Self {
        let ordered_keys = if plan.mode == GroupMode::Ordered { plan.keys } else { 0 };
        Self::expecting(plan.count, plan.groups, ordered_keys)
    }

    fn expecting(count: u32, groups: usize, ordered_keys: usize) -> Self {
        let seen = vec![0; count.div_ceil(64) as usize];
        Self {
            count,
            groups: vec![GroupArrivals { seen, last_of_key: vec![None; ordered_keys] }; groups],
            faults: Faults { lost: u64::from(count) * groups as u64, ..Faults::default() },
            arrived: 0,
            first_arrival_micros: 0,
            latencies_micros: Vec::new(),
        }
    }

    /// Records an arrival. `micros` runs from the earliest time that the message could have arrived
    /// to the time that it did.
    pub fn record(
        &mut self,
        group: usize,
        index: u32,
        key: Option<&str>,
        micros: Range<u64>,
    ) -> anyhow::Result<()> {
        ensure!(index < self.count, "message {index} arrived and was never sent");
        let GroupArrivals { seen, last_of_key } = &mut self.groups[group];
        let word = &mut seen[index as usize / 64];
        let bit = 1 << (index % 64);
        if *word & bit != 0 {
            self.faults.duplicated += 1;
            return Ok(());
        }
        *word |= bit;
        if self.arrived == 0 {
            self.first_arrival_micros = micros.end;
        }
        if is_sampled(self.arrived, self.arrived + self.faults.lost) {
            self.latencies_micros.push(micros.end.saturating_sub(micros.start));
        }
        self.arrived += 1;
        self.faults.lost -= 1;
        if !last_of_key.is_empty() {
            let last = key.and_then(|key| last_of_key.get_mut(key.parse::<usize>().ok()?));
            let last = last.with_context(|| format!("message {index} lost its key"))?;
            self.faults.reordered += u64::from(*last > Some(index));
            *last = Some(index).max(*last);
        }
        Ok(())
    }

    /// A message that has not arrived yet counts as lost.
    pub fn faults(&self) -> Faults {
        self.faults
    }
}

pub fn is_sampled(number: u64, of: u64) -> bool {
    number.is_multiple_of(of.div_ceil(SAMPLES))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_does_not_stand_in_for_a_missing_message() {
        let mut verifier = Verifier::expecting(2, 2, 0);
        for (group, index) in [(0, 1), (0, 1), (1, 1), (1, 0)] {
            verifier.record(group, index, None, 0..0).unwrap();
        }
        assert_eq!(verifier.faults(), Faults { lost: 1, duplicated: 1, reordered: 0 });
        assert!(verifier.record(0, 2, None, 0..0).is_err());
    }

    #[test]
    fn order_is_checked_within_each_key() {
        let mut verifier = Verifier::expecting(5, 1, 2);
        for (index, key) in [(3, "0"), (1, "1"), (0, "0"), (2, "0")] {
            verifier.record(0, index, Some(key), 0..0).unwrap();
        }
        assert_eq!(verifier.faults().reordered, 2);
        assert!(verifier.record(0, 4, None, 0..0).is_err());
    }
}
