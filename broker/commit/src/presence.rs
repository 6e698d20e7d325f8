//! Keeps the consumers that a round hears from registered.

use std::collections::{BTreeMap, HashMap};

use rowmq_api::{Name, Registration};
use rowmq_engine::Millis;
use rowmq_store::{ConsumerRow, Presence, Result};

use crate::round::Round;

/// A busy consumer's row is written this often, or ten times within a shorter `ttl`.
const RENEW_EVERY: Millis = 1000;

/// When each consumer must next be renewed. One that has deregistered while its receive waited is
/// left out, and stays deregistered. So is one that has retired.
pub(crate) type Present = HashMap<Name, Millis>;

/// The consumers of one group that a round has heard from.
#[derive(Default)]
pub(crate) struct Heard {
    /// For each that has spoken anew, rather than only kept a receive waiting, its topics.
    consumers: BTreeMap<Name, Option<Vec<Name>>>,
}

impl Heard {
    pub fn add(&mut self, consumer: Option<&Name>, anew: Option<&[Name]>) {
        if let Some(name) = consumer {
            let topics = self.consumers.entry(name.clone()).or_default();
            *topics = topics.take().or(anew.map(<[Name]>::to_vec));
        }
    }

    /// Renews the consumers of one group.
    pub async fn renew(self, round: &mut Round<'_>, group: i64) -> Result<Present> {
        Ok(renew_all(round, vec![(group, self)]).await?.pop().unwrap_or_default())
    }

    /// Adds the rows to write to `overdue`.
    fn review(
        self,
        group: i64,
        stored: &HashMap<(i64, Name), Presence>,
        now: Millis,
        overdue: &mut Vec<(i64, ConsumerRow)>,
    ) -> Present {
        let mut present = Present::new();
        for (name, topics) in self.consumers {
            let Presence { seen_at, ttl } = match stored.get(&(group, name.clone())) {
                Some(Presence { ttl: 0, .. }) => continue,
                Some(presence) => *presence,
                None if topics.is_some() => {
                    Presence { seen_at: 0, ttl: Registration::default().ttl.millis() }
                }
                None => continue,
            };
            if now - seen_at >= RENEW_EVERY.min(ttl / 10) {
                let mut registration = Registration::default();
                registration.topics = topics.unwrap_or_default();
                overdue.push((group, ConsumerRow::new(name.clone(), now, registration)));
            }
            // Renewals fall on multiples of their period, so that all idle groups share a round.
            let period = (ttl / 3).max(1);
            present.insert(name, now - now % period + period);
        }
        present
    }
}

/// Renews the consumers of several groups, whose ids must ascend, with one read and one write.
pub(crate) async fn renew_all(
    round: &mut Round<'_>,
    groups: Vec<(i64, Heard)>,
) -> Result<Vec<Present>> {
    let named: Vec<_> = groups.iter().filter(|(_, heard)| !heard.consumers.is_empty()).collect();
    let stored: HashMap<_, _> = if let [(group, heard)] = named[..] {
        let names: Vec<_> = heard.consumers.keys().cloned().collect();
        let found = round.tx.presence(*group, &names).await?;
        found.into_iter().map(|(name, presence)| ((*group, name), presence)).collect()
    } else {
        let ids = named.iter().map(|(group, _)| *group).collect();
        round.tx.presence_in(ids).await?.into_iter().collect()
    };
    let mut overdue = Vec::new();
    let review =
        |(group, heard): (i64, Heard)| heard.review(group, &stored, round.now, &mut overdue);
    let present = groups.into_iter().map(review).collect();
    round.tx.renew(&overdue).await?;
    Ok(present)
}
