//! Groups a sample of a group's dead letters by their reason.

use std::{cmp::Reverse, collections::BTreeMap};

use rowmq_api::{Death, Name, Reason, Reasons};
use rowmq_commit::Result;
use rowmq_engine::timestamp;

use super::{Broker, Caller, Right, dead_letters::cursors_with_dead_letters};

/// The approximate size of the sample. Each cursor contributes in proportion to its dead letters.
const SAMPLE_SIZE: i64 = 5000;
const MAX_REASONS: usize = 100;
const MAX_EXAMPLES: usize = 5;
/// A broadcast may have thousands of cursors. Only this many, with the most dead letters, are read.
const MAX_CURSORS: usize = 256;

impl Broker {
    pub async fn dead_letter_reasons(&self, caller: &Caller, group: &Name) -> Result<Reasons> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(group))?;
        let group = snapshot.group(group)?;
        let mut cursors = cursors_with_dead_letters(&mut session, group).await?;
        let total: i64 = cursors.iter().map(|(_, dead)| dead).sum();
        cursors.sort_by_key(|(_, dead)| Reverse(*dead));

        let mut by_reason = BTreeMap::<String, Vec<Death>>::new();
        for (cursor, dead) in cursors.into_iter().take(MAX_CURSORS) {
            let Some(feed) = group.feed_of(cursor) else { continue };
            for it in
                session.list_dead_letter_infos(cursor, None, dead * SAMPLE_SIZE / total + 1).await?
            {
                let example =
                    Death::new(it.id, feed.topic.clone(), timestamp(it.dead_at), it.attempts);
                by_reason.entry(it.reason).or_default().push(example);
            }
        }
        let mut all = Reasons::default();
        all.reasons = by_reason.into_iter().map(reason).collect();
        all.reasons.sort_by_key(|it| Reverse((it.count, it.latest.first().map(|it| it.dead_at))));
        all.reasons.truncate(MAX_REASONS);
        all.counted = all.reasons.iter().map(|it| it.count).sum();
        all.total = all.counted.max(total.unsigned_abs());
        Ok(all)
    }
}

fn reason((text, mut examples): (String, Vec<Death>)) -> Reason {
    let mut reason = Reason::default();
    (reason.reason, reason.count) = (text, examples.len() as u64);
    examples.sort_by_key(|example| Reverse(example.dead_at));
    examples.truncate(MAX_EXAMPLES);
    reason.latest = examples;
    reason
}
