//! Which consumer has which partition, in a `Serial` group.

use std::collections::BTreeMap;

use rowmq_api::Name;
use serde::{Deserialize, Serialize};

/// The consumer of each partition, by any number that stands for the partition.
///
/// A partition can change hands at any time: its messages in flight keep it busy until their
/// leases end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shares(BTreeMap<i64, Name>);

impl Shares {
    pub fn owner(&self, partition: i64) -> Option<&Name> {
        self.0.get(&partition)
    }

    /// Spreads partitions evenly, each over the consumers that could take it. A partition moves
    /// only from a consumer that has left, or that has at least two more than the receiver.
    pub fn rebalance(&mut self, partitions: &[(i64, &[Name])]) {
        let mut kept = std::mem::take(&mut self.0);
        let mut loads = BTreeMap::<&Name, usize>::new();
        for (partition, takers) in partitions {
            let owner = kept.remove(partition);
            if let Some(owner) = takers.iter().find(|taker| Some(*taker) == owner.as_ref()) {
                *loads.entry(owner).or_default() += 1;
                self.0.insert(*partition, owner.clone());
            }
        }
        // Free partitions go first, as they may even things out with nothing else moved. After
        // that every move brings two loads closer together, so this ends.
        let (mut may_move, mut moved) = (false, true);
        while std::mem::take(&mut moved) {
            for (partition, takers) in partitions {
                let load = |name: &Name| loads.get(name).copied().unwrap_or_default();
                let Some(taker) = takers.iter().min_by_key(|taker| load(taker)) else { continue };
                let owner = takers.iter().find(|taker| Some(*taker) == self.owner(*partition));
                let is_busiest = |owner| takers.iter().all(|other| load(other) <= load(owner));
                if owner.is_none_or(|owner| {
                    may_move && is_busiest(owner) && load(owner) > load(taker) + 1
                }) {
                    if let Some(load) = owner.and_then(|owner| loads.get_mut(owner)) {
                        *load -= 1;
                    }
                    *loads.entry(taker).or_default() += 1;
                    self.0.insert(*partition, taker.clone());
                    moved = true;
                }
            }
            moved |= !std::mem::replace(&mut may_move, true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Rebalances over the consumers that `letters` name, and returns each partition's owner.
    fn spread(shares: &mut Shares, partitions: i64, letters: &str) -> String {
        let takers: Vec<Name> = letters.chars().map(|it| it.to_string().parse().unwrap()).collect();
        shares.rebalance(&Vec::from_iter((0..partitions).map(|id| (id, &takers[..]))));
        (0..partitions).map(|id| shares.owner(id).map_or("-", Name::as_str)).collect()
    }

    #[test]
    fn partitions_are_even_and_move_as_little_as_they_can() {
        let mut shares = Shares::default();
        let steps = ["a", "ab", "abc", "abc", "ac", ""].map(|live| spread(&mut shares, 6, live));
        assert_eq!(steps, ["aaaaaa", "bbbaaa", "cbbcaa", "cbbcaa", "caccaa", "------"]);
    }

    #[test]
    fn a_single_partition_stays_with_its_owner_until_it_leaves() {
        let mut shares = Shares::default();
        assert_eq!(["b", "ab", "a"].map(|live| spread(&mut shares, 1, live)), ["b", "b", "a"]);
    }
}
