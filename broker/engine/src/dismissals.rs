//! Messages that an admin has settled while they are still in the log or in a page of a lane.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Need, Offset, PendingMessage, block_of};

/// Makes the cursor drop one message when it reaches that message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Dismissal {
    pub offset: Offset,
    pub replayed: bool,
}

impl From<&PendingMessage> for Dismissal {
    fn from(message: &PendingMessage) -> Self {
        Self { offset: message.offset, replayed: message.replayed }
    }
}

/// The dismissals of the blocks that have been supplied, sorted within each block.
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

    pub fn has(&self, message: &PendingMessage) -> bool {
        let block = self.blocks.get(&block_of(message.offset));
        block.is_some_and(|block| block.binary_search(&message.into()).is_ok())
    }

    /// The message's block must have been supplied, or be known to have no dismissals.
    pub fn add(&mut self, message: &PendingMessage) {
        let block = self.edit(message);
        let dismissal = Dismissal::from(message);
        block.insert(block.partition_point(|other| *other <= dismissal), dismissal);
    }

    /// Returns whether the message had a dismissal.
    pub fn remove(&mut self, message: &PendingMessage) -> bool {
        let found = self.has(message);
        if found {
            let block = self.edit(message);
            block.remove(block.partition_point(|other| *other < message.into()));
        }
        found
    }

    fn edit(&mut self, message: &PendingMessage) -> &mut Vec<Dismissal> {
        self.changed.insert(block_of(message.offset));
        self.blocks.entry(block_of(message.offset)).or_default()
    }

    /// Returns the blocks to store, and drops all blocks from memory.
    pub fn flush(&mut self) -> Vec<(i64, Vec<Dismissal>)> {
        let Self { blocks, changed } = std::mem::take(self);
        blocks.into_iter().filter(|(block, _)| changed.contains(block)).collect()
    }
}
