//! The messages that an admin has settled before the cursor or their lane has reached them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Need, Offset, Ticket, block_of};

/// Drops one ticket when its turn comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Dismissal {
    pub offset: Offset,
    pub replayed: bool,
}

impl From<&Ticket> for Dismissal {
    fn from(ticket: &Ticket) -> Self {
        Self { offset: ticket.offset, replayed: ticket.replayed }
    }
}

/// The blocks that have been supplied, each sorted.
#[derive(Debug, Default)]
pub(crate) struct Dismissals {
    blocks: BTreeMap<i64, Vec<Dismissal>>,
    changed: BTreeSet<i64>,
}

impl Dismissals {
    pub fn require(&self, offset: Offset) -> Result<(), Need> {
        let block = block_of(offset);
        if self.blocks.contains_key(&block) { Ok(()) } else { Err(Need::Dismissals(block)) }
    }

    pub fn supply(&mut self, block: i64, found: Vec<Dismissal>) {
        self.blocks.entry(block).or_insert(found);
    }

    pub fn has(&self, ticket: &Ticket) -> bool {
        let block = self.blocks.get(&block_of(ticket.offset));
        block.is_some_and(|block| block.binary_search(&ticket.into()).is_ok())
    }

    /// Its block must have been supplied, or be certain to be empty.
    pub fn add(&mut self, ticket: &Ticket) {
        let (block, dismissal) = (self.edit(ticket), Dismissal::from(ticket));
        block.insert(block.partition_point(|other| *other <= dismissal), dismissal);
    }

    /// Says whether there was one.
    pub fn remove(&mut self, ticket: &Ticket) -> bool {
        let found = self.has(ticket);
        if found {
            let block = self.edit(ticket);
            block.remove(block.partition_point(|other| *other < ticket.into()));
        }
        found
    }

    fn edit(&mut self, ticket: &Ticket) -> &mut Vec<Dismissal> {
        self.changed.insert(block_of(ticket.offset));
        self.blocks.entry(block_of(ticket.offset)).or_default()
    }

    /// Returns the blocks to store, and forgets all.
    pub fn flush(&mut self) -> Vec<(i64, Vec<Dismissal>)> {
        let Self { blocks, changed } = std::mem::take(self);
        blocks.into_iter().filter(|(block, _)| changed.contains(block)).collect()
    }
}
