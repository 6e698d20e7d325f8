//! Sorting dead letters by their reasons.

use std::{cmp::Reverse, collections::BTreeMap};

use rowmq_api::{Death, Name, Reason, Reasons};
use rowmq_commit::Result;

use super::{Broker, Caller, Right, dead_letters::cursors_with_dead};
use crate::time::timestamp;

/// About how many dead letters are looked at. Each partition gives its share.
const SAMPLE: i64 = 5000;
const REASONS: usize = 100;
const EXAMPLES: usize = 5;
/// A broadcast may have thousands of cursors, of which only the fullest are read.
const CURSORS: usize = 256;

impl Broker {
    pub async fn reasons(&self, caller: &Caller, group: &Name) -> Result<Reasons> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(group))?;
        let group = snapshot.group(group)?;
        let mut cursors = cursors_with_dead(&mut session, group).await?;
        let total: i64 = cursors.iter().map(|(_, dead)| dead).sum();
        cursors.sort_by_key(|(_, dead)| Reverse(*dead));

        let mut by_reason = BTreeMap::<String, Vec<Death>>::new();
        for (cursor, dead) in cursors.into_iter().take(CURSORS) {
            let Some(feed) = group.feed_of(cursor) else { continue };
            for it in session.obituaries(cursor, None, dead * SAMPLE / total + 1).await? {
                let death =
                    Death::new(it.id, feed.topic.clone(), timestamp(it.dead_at), it.attempts);
                by_reason.entry(it.reason).or_default().push(death);
            }
        }
        let mut all = Reasons::default();
        all.reasons = by_reason.into_iter().map(reason).collect();
        all.reasons.sort_by_key(|it| Reverse((it.count, it.latest.first().map(|it| it.dead_at))));
        all.reasons.truncate(REASONS);
        all.counted = all.reasons.iter().map(|it| it.count).sum();
        all.total = all.counted.max(total.unsigned_abs());
        Ok(all)
    }
}

fn reason((text, mut deaths): (String, Vec<Death>)) -> Reason {
    let mut reason = Reason::default();
    (reason.reason, reason.count) = (text, deaths.len() as u64);
    deaths.sort_by_key(|death| Reverse(death.dead_at));
    deaths.truncate(EXAMPLES);
    reason.latest = deaths;
    reason
}
