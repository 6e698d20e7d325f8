//! Summaries let a search skip most of the log, at a cost of a few bytes for each labelled message.
//!
//! A summary is a split-block Bloom filter: all bits of a term lie in one block of 32 bytes. So the
//! database can cut that block out of each filter, and a search reads nothing else of them.

use std::ops::Range;

use rowmq_engine::Offset;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::{Record, Result};

pub(crate) const BLOCK_BYTES: usize = 32;
const BLOCKS: usize = 512;
/// The terms in a full summary. With 16 bits for each term, about one filter in 750 gives a false
/// positive.
const MAX_TERMS: i64 = 8192;
/// The offsets that one summary covers at most, and so the most that a search reads for one match.
pub(crate) const MAX_OFFSETS: i64 = 16_384;

/// The hash of a key or a tag that messages can be searched by. Stored summaries depend on this
/// hash, so it must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SearchTerm(u128);

impl SearchTerm {
    /// A key, or a look-up key.
    pub fn key(text: &str) -> Self {
        Self(xxh3_128_with_seed(text.as_bytes(), 1))
    }

    pub fn tag(text: &str) -> Self {
        Self(xxh3_128_with_seed(text.as_bytes(), 2))
    }

    /// The index at which the term's block begins in a filter.
    pub(crate) fn block_start(self) -> usize {
        (self.0 >> 64) as usize % BLOCKS * BLOCK_BYTES
    }

    /// One bit in each four bytes of the block, as an index and a mask.
    fn bits(self) -> impl Iterator<Item = (usize, u8)> {
        (0..BLOCK_BYTES / 4).map(move |word| {
            let bit = (self.0 >> (5 * word)) as usize % 32;
            (4 * word + bit / 8, 1 << (bit % 8))
        })
    }

    pub(crate) fn may_be_in(self, block: &[u8]) -> bool {
        self.bits().all(|(index, mask)| block.get(index).is_none_or(|byte| byte & mask != 0))
    }
}

/// A Bloom filter of the terms in a range of a partition's offsets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub(crate) offsets: Range<Offset>,
    pub(crate) terms: i64,
    pub(crate) bits: Vec<u8>,
}

impl Summary {
    /// Adds a message to the last of `summaries`, or to a new summary if the last is full.
    pub fn extend(summaries: &mut Vec<Self>, offset: Offset, record: &Record) -> Result<()> {
        if !record.is_labelled() {
            return Ok(());
        }
        let has_room = |it: &Self| it.terms < MAX_TERMS && offset - it.offsets.start < MAX_OFFSETS;
        let mut last = summaries.pop_if(|last| has_room(last)).unwrap_or_else(|| Self {
            offsets: offset..offset,
            terms: 0,
            bits: vec![0; BLOCKS * BLOCK_BYTES],
        });
        let labels = record.labels()?;
        let keys = labels.key.into_iter().chain(labels.lookup_keys).map(SearchTerm::key);
        keys.chain(labels.tag.map(SearchTerm::tag)).for_each(|term| last.add(term));
        last.offsets.end = offset + 1;
        summaries.push(last);
        Ok(())
    }

    fn add(&mut self, term: SearchTerm) {
        let Some(block) =
            self.bits[..].get_mut(term.block_start()..term.block_start() + BLOCK_BYTES)
        else {
            return;
        };
        self.terms += i64::from(!term.may_be_in(block));
        term.bits().for_each(|(index, mask)| block[index] |= mask);
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::Message;

    use super::*;

    fn summarise(messages: impl Iterator<Item = Message>) -> Vec<Summary> {
        let mut summaries = Vec::new();
        for (offset, message) in (0..).zip(messages) {
            let record = Record::encode(&message, &Default::default()).unwrap();
            Summary::extend(&mut summaries, Offset(offset), &record).unwrap();
        }
        summaries
    }

    fn may_contain(summary: &Summary, term: SearchTerm) -> bool {
        term.may_be_in(&summary.bits[term.block_start()..][..BLOCK_BYTES])
    }

    #[test]
    fn a_full_summary_has_all_its_terms_and_few_others() {
        let key = |number: i64| format!("order-{number}");
        let summaries = summarise((0..9000).map(|number| Message::new("").key(key(number))));
        let [full, rest] = &summaries[..] else { panic!("{} summaries", summaries.len()) };
        assert_eq!(
            (full.offsets.start, full.offsets.end, rest.offsets.end),
            (Offset(0), rest.offsets.start, Offset(9000))
        );
        assert!(
            (full.offsets.start.0..full.offsets.end.0)
                .all(|number| may_contain(full, SearchTerm::key(&key(number))))
        );
        let wrong =
            (10_000..30_000).filter(|number| may_contain(full, SearchTerm::key(&key(*number))));
        assert!(wrong.count() < 60);
    }

    #[test]
    fn messages_without_labels_need_none_and_repeated_labels_little() {
        assert_eq!(summarise((0..10).map(|_| Message::new(""))), []);
        let summaries = summarise((0..10).map(|_| Message::new("").tag("t").lookup_key("k")));
        assert_eq!((summaries.len(), summaries[0].terms), (1, 2));
        assert!(
            may_contain(&summaries[0], SearchTerm::tag("t"))
                && !may_contain(&summaries[0], SearchTerm::key("t"))
        );
    }
}
