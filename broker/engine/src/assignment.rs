//! Which consumer has which partition, in a `Serial` group.

use std::collections::BTreeMap;

use rowmq_api::Name;
use serde::{Deserialize, Serialize};

/// The consumer of each partition. The caller chooses the numbers that identify partitions.
///
/// A partition can move to another consumer at any time without breaking the order, because its
/// messages in flight block it until their leases end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionAssignment(BTreeMap<i64, Name>);

impl PartitionAssignment {
    pub fn owner(&self, partition: i64) -> Option<&Name> {
        self.0.get(&partition)
    }

    pub fn partition_count(&self) -> usize {
        self.0.len()
    }

    /// Spreads partitions evenly. Each partition comes with the consumers that could take it. A
    /// partition moves only if its owner has left, or has at least two partitions more than the new
    /// owner.
    pub fn rebalance(&mut self, partitions: &[(i64, &[Name])]) {
        let mut previous = std::mem::take(&mut self.0);
        let mut loads = BTreeMap::<&Name, usize>::new();
        for (partition, candidates) in partitions {
            let owner = previous.remove(partition);
            if let Some(owner) =
                candidates.iter().find(|candidate| Some(*candidate) == owner.as_ref())
            {
                *loads.entry(owner).or_default() += 1;
                self.0.insert(*partition, owner.clone());
            }
        }
        // Assign unowned partitions first, because that may balance the loads without any move.
        // After that, every move brings two loads closer together, so the loop ends.
        let mut may_move = false;
        let mut moved = true;
        while std::mem::take(&mut moved) {
            for (partition, candidates) in partitions {
                let load = |name: &Name| loads.get(name).copied().unwrap_or_default();
                let Some(candidate) = candidates.iter().min_by_key(|candidate| load(candidate))
                else {
                    continue;
                };
                let owner =
                    candidates.iter().find(|candidate| Some(*candidate) == self.owner(*partition));
                let is_busiest = |owner| candidates.iter().all(|other| load(other) <= load(owner));
                if owner.is_none_or(|owner| {
                    may_move && is_busiest(owner) && load(owner) > load(candidate) + 1
                }) {
                    if let Some(load) = owner.and_then(|owner| loads.get_mut(owner)) {
                        *load -= 1;
                    }
                    *loads.entry(candidate).or_default() += 1;
                    self.0.insert(*partition, candidate.clone());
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
    fn spread(assignment: &mut PartitionAssignment, partitions: i64, letters: &str) -> String {
        let candidates: Vec<Name> =
            letters.chars().map(|it| it.to_string().parse().unwrap()).collect();
        assignment.rebalance(&Vec::from_iter((0..partitions).map(|id| (id, &candidates[..]))));
        (0..partitions).map(|id| assignment.owner(id).map_or("-", Name::as_str)).collect()
    }

    #[test]
    fn partitions_are_even_and_move_as_little_as_they_can() {
        let mut assignment = PartitionAssignment::default();
        let steps =
            ["a", "ab", "abc", "abc", "ac", ""].map(|live| spread(&mut assignment, 6, live));
        assert_eq!(steps, ["aaaaaa", "bbbaaa", "cbbcaa", "cbbcaa", "caccaa", "------"]);
    }

    #[test]
    fn a_single_partition_stays_with_its_owner_until_it_leaves() {
        let mut assignment = PartitionAssignment::default();
        assert_eq!(["b", "ab", "a"].map(|live| spread(&mut assignment, 1, live)), ["b", "b", "a"]);
    }
}
