//! The messages that wait to be sent, by topic.

use std::collections::{BTreeMap, HashMap};

use rowmq_api::Name;

/// About the size of one stored segment. A larger message is sent alone.
const BATCH_BYTES: usize = 1 << 20;
const BATCH_MESSAGES: usize = 2000;

/// An encoded message, and where to send its outcome.
pub struct Entry<Reply> {
    pub json: Vec<u8>,
    pub reply: Reply,
}

/// Identifies an entry. The ids increase, so they also give the order in a queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryId(u64);

/// A topic has a queue for exactly as long as a task is sending its batches.
///
/// A caller that stops waiting withdraws its entry, so a client's queues hold only the messages of
/// waiting callers. A `Producer` bounds its queues itself.
pub struct Queues<Reply = super::Reply> {
    topics: HashMap<Name, BTreeMap<EntryId, Entry<Reply>>>,
    last_id: EntryId,
}

impl<Reply> Default for Queues<Reply> {
    fn default() -> Self {
        Self { topics: HashMap::new(), last_id: EntryId::default() }
    }
}

impl<Reply> Queues<Reply> {
    /// Queues an entry. Returns its id, and whether the topic had no queue and so needs a sender.
    pub fn push(&mut self, topic: &Name, entry: Entry<Reply>) -> (EntryId, bool) {
        self.last_id.0 += 1;
        let is_new = !self.topics.contains_key(topic);
        self.topics.entry(topic.clone()).or_default().insert(self.last_id, entry);
        (self.last_id, is_new)
    }

    pub fn withdraw(&mut self, topic: &Name, entry_id: EntryId) {
        if let Some(queue) = self.topics.get_mut(topic) {
            queue.remove(&entry_id);
        }
    }

    pub fn len(&self, topic: &Name) -> usize {
        self.topics.get(topic).map_or(0, BTreeMap::len)
    }

    /// Removes and returns the oldest entries that fit in one request. An empty queue is closed
    /// instead.
    pub fn next_batch(&mut self, topic: &Name) -> Option<Vec<Entry<Reply>>> {
        let queue = self.topics.get_mut(topic)?;
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(oldest) = queue.first_entry() {
            bytes += oldest.get().json.len();
            if batch.len() == BATCH_MESSAGES || (bytes > BATCH_BYTES && !batch.is_empty()) {
                break;
            }
            batch.push(oldest.remove());
        }
        if batch.is_empty() {
            self.topics.remove(topic);
            return None;
        }
        Some(batch)
    }

    /// Closes the queue, and returns what was still in it.
    pub fn close(&mut self, topic: &Name) -> Vec<Entry<Reply>> {
        self.topics.remove(topic).unwrap_or_default().into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batches(sizes: &[usize], withdrawn: &[usize]) -> Vec<Vec<usize>> {
        let (mut queues, topic) = (Queues::default(), "t".parse().unwrap());
        for (index, &size) in sizes.iter().enumerate() {
            let (entry_id, is_new) =
                queues.push(&topic, Entry { json: vec![0; size], reply: index });
            assert_eq!(is_new, index == 0);
            if withdrawn.contains(&index) {
                queues.withdraw(&topic, entry_id);
            }
        }
        let all = std::iter::from_fn(|| queues.next_batch(&topic));
        let all = all.map(|batch| batch.iter().map(|entry| entry.reply).collect()).collect();
        assert!(queues.topics.is_empty());
        all
    }

    #[test]
    fn batches_keep_the_order_and_are_bounded_in_bytes() {
        let half = BATCH_BYTES / 2;
        let sizes = [half, half, 1, 3 * BATCH_BYTES, 1, 1];
        assert_eq!(batches(&sizes, &[]), [vec![0, 1], vec![2], vec![3], vec![4, 5]]);
    }

    #[test]
    fn batches_are_bounded_in_messages() {
        let lengths: Vec<_> = batches(&[1; BATCH_MESSAGES + 1], &[]).iter().map(Vec::len).collect();
        assert_eq!(lengths, [BATCH_MESSAGES, 1]);
    }

    #[test]
    fn a_withdrawn_entry_is_not_sent() {
        assert_eq!(batches(&[1, 1, 1], &[0, 2]), [[1]]);
    }
}
