//! Turns the spool's oldest records into requests. It does no I/O.
//!
//! The same records and the same progress always give the same request with the same idempotency
//! key. That makes it safe to resend after a crash.

use std::collections::HashMap;

use rowmq_api::Name;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::Record;

/// How far a window has been resent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// How many messages are confirmed or rejected.
    pub done: usize,
    /// The most messages in the next request, while a refused request is split to find the bad
    /// message.
    pub step: Option<usize>,
}

/// One request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub topic: Name,
    pub key: String,
    pub messages: Vec<String>,
    ends_batch: bool,
}

impl Progress {
    pub fn after(self, part: &Part) -> Self {
        let count = part.messages.len();
        Self { done: self.done + count, step: (!part.ends_batch).then_some(count * 2) }
    }

    pub fn halved(self, part: &Part) -> Self {
        Self { step: Some(part.messages.len().div_ceil(2)), ..self }
    }
}

/// Records that are resent together.
#[derive(Debug)]
pub struct Window {
    batches: Vec<Record>,
}

impl Window {
    /// Merges each topic's records. Otherwise resending would never catch up with a producer that
    /// keeps adding small records.
    pub fn new(records: Vec<Record>) -> Self {
        let (mut batches, mut open) = (Vec::<Record>::new(), HashMap::<Name, usize>::new());
        for record in records {
            match open.get(&record.topic).filter(|_| !record.may_be_stored) {
                Some(&index) => {
                    let batch = &mut batches[index];
                    let keys = [batch.key.as_bytes(), record.key.as_bytes()].concat();
                    batch.key = format!("{:032x}", xxh3_128(&keys));
                    batch.messages.extend(record.messages);
                    continue;
                }
                None if record.may_be_stored => open.remove(&record.topic),
                None => open.insert(record.topic.clone(), batches.len()),
            };
            batches.push(record);
        }
        Self { batches }
    }

    pub fn len(&self) -> usize {
        self.batches.iter().map(|batch| batch.messages.len()).sum()
    }

    /// Returns the next request, or `None` if all messages are done.
    pub fn part(&self, progress: Progress) -> Option<Part> {
        let mut from = progress.done;
        for Record { topic, key, messages, .. } in &self.batches {
            if from >= messages.len() {
                from -= messages.len();
                continue;
            }
            let count = progress.step.unwrap_or(usize::MAX).clamp(1, messages.len() - from);
            let is_whole = count == messages.len();
            return Some(Part {
                topic: topic.clone(),
                key: if is_whole { key.clone() } else { format!("{key}-{from}-{count}") },
                messages: messages[from..from + count].to_vec(),
                ends_batch: from + count == messages.len(),
            });
        }
        None
    }
}
