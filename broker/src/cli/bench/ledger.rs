//! What has arrived, and whether it should have.

use anyhow::{Context, ensure};

/// Latencies are sampled evenly down to about this many.
const SAMPLES: u32 = 1 << 20;

pub struct Ledger {
    count: u32,
    /// A bit for each message.
    seen: Vec<u64>,
    /// The index that came last for each key, if order is promised.
    last_of_key: Vec<Option<u32>>,
    pub arrived: u32,
    pub repeats: u64,
    pub latencies_micros: Vec<u64>,
}

impl Ledger {
    pub fn new(count: u32, ordered_keys: usize) -> Self {
        Self {
            count,
            seen: vec![0; count.div_ceil(64) as usize],
            last_of_key: vec![None; ordered_keys],
            arrived: 0,
            repeats: 0,
            latencies_micros: Vec::new(),
        }
    }

    pub fn record(&mut self, index: u32, key: Option<&str>, micros: u64) -> anyhow::Result<()> {
        ensure!(index < self.count, "message {index} arrived and was never sent");
        let (word, bit) = (&mut self.seen[index as usize / 64], 1 << (index % 64));
        if *word & bit != 0 {
            self.repeats += 1;
            return Ok(());
        }
        *word |= bit;
        self.arrived += 1;
        if is_sampled(self.arrived, self.count) {
            self.latencies_micros.push(micros);
        }
        if !self.last_of_key.is_empty() {
            let last = key.and_then(|key| self.last_of_key.get_mut(key.parse::<usize>().ok()?));
            let last = last.with_context(|| format!("message {index} lost its key"))?;
            ensure!(last.replace(index) < Some(index), "message {index} was overtaken in its key");
        }
        Ok(())
    }

    pub fn is_complete(&self) -> bool {
        self.arrived == self.count
    }
}

pub fn is_sampled(number: u32, of: u32) -> bool {
    number.is_multiple_of(of.div_ceil(SAMPLES))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_does_not_stand_in_for_a_missing_message() {
        let mut ledger = Ledger::new(2, 0);
        ledger.record(1, None, 0).unwrap();
        ledger.record(1, None, 0).unwrap();
        assert_eq!((ledger.is_complete(), ledger.repeats), (false, 1));
        assert!(ledger.record(2, None, 0).is_err());
        ledger.record(0, None, 0).unwrap();
        assert!(ledger.is_complete());
    }

    #[test]
    fn order_is_checked_within_each_key() {
        let mut ledger = Ledger::new(4, 2);
        ledger.record(2, Some("0"), 0).unwrap();
        ledger.record(1, Some("1"), 0).unwrap();
        assert!(ledger.record(0, Some("0"), 0).is_err());
        assert!(ledger.record(3, None, 0).is_err());
    }
}
