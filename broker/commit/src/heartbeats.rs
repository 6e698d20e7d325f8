//! Renews the registrations of the consumers that are active in a batch.

use std::collections::{BTreeMap, HashMap};

use rowmq_api::{Name, Registration, Span};
use rowmq_engine::Millis;
use rowmq_store::{ConsumerLiveness, ConsumerRow, GroupId, Result};

use crate::batch_tx::BatchTx;

/// A busy consumer's row is written this often, or ten times within a shorter `ttl`.
const RENEW_EVERY: Span = Span::from_secs(1);

/// When each consumer's registration must next be renewed. A consumer that has retired, or has
/// deregistered while its receive waited, is left out and is not registered again.
pub(crate) type RenewalTimes = HashMap<Name, Millis>;

/// The consumers of one group that are active in a batch.
#[derive(Default)]
pub(crate) struct Heartbeats {
    /// Each consumer's topics if it has sent a new receive. It is `None` if the consumer has only
    /// settled by id, or has a receive that still waits.
    consumers: BTreeMap<Name, Option<Vec<Name>>>,
}

impl Heartbeats {
    /// Adds a consumer. With `new_topics`, a consumer that is not registered is registered for
    /// those topics.
    pub fn add(&mut self, consumer: Option<&Name>, new_topics: Option<&[Name]>) {
        if let Some(name) = consumer {
            let topics = self.consumers.entry(name.clone()).or_default();
            *topics = topics.take().or(new_topics.map(<[Name]>::to_vec));
        }
    }

    /// Renews the consumers of one group.
    pub async fn renew(self, batch: &mut BatchTx<'_>, group: GroupId) -> Result<RenewalTimes> {
        Ok(renew_all(batch, vec![(group, self)]).await?.pop().unwrap_or_default())
    }

    /// Adds the rows that must be written to `to_write`, and returns the next renewal times.
    fn plan_renewals(
        self,
        group: GroupId,
        stored: &HashMap<(GroupId, Name), ConsumerLiveness>,
        now: Millis,
        to_write: &mut Vec<(GroupId, ConsumerRow)>,
    ) -> RenewalTimes {
        let mut renewal_times = RenewalTimes::new();
        for (name, topics) in self.consumers {
            let ConsumerLiveness { seen_at, ttl } = match stored.get(&(group, name.clone())) {
                Some(ConsumerLiveness { ttl: Span::ZERO, .. }) => continue,
                Some(liveness) => *liveness,
                None if topics.is_some() => {
                    ConsumerLiveness { seen_at: Millis(0), ttl: Registration::default().ttl }
                }
                None => continue,
            };
            if now >= seen_at + RENEW_EVERY.min(Span::from_millis(ttl.millis() / 10)) {
                let mut registration = Registration::default();
                registration.topics = topics.unwrap_or_default();
                to_write.push((group, ConsumerRow::new(name.clone(), now, registration)));
            }
            // Renewal times are multiples of the period, so that the renewals of all idle groups
            // share a batch.
            let period = (ttl.millis() / 3).max(1);
            renewal_times.insert(name, Millis(now.0 - now.0 % period + period));
        }
        renewal_times
    }
}

/// Renews the consumers of several groups with one read and one write. The groups must be sorted by
/// id, so that all brokers write the rows in the same order.
pub(crate) async fn renew_all(
    batch: &mut BatchTx<'_>,
    groups: Vec<(GroupId, Heartbeats)>,
) -> Result<Vec<RenewalTimes>> {
    let named: Vec<_> =
        groups.iter().filter(|(_, heartbeats)| !heartbeats.consumers.is_empty()).collect();
    let stored: HashMap<_, _> = if let [(group, heartbeats)] = named[..] {
        let names: Vec<_> = heartbeats.consumers.keys().cloned().collect();
        let found = batch.tx.list_consumer_liveness(*group, &names).await?;
        found.into_iter().map(|(name, liveness)| ((*group, name), liveness)).collect()
    } else {
        let ids = named.iter().map(|(group, _)| *group).collect();
        batch.tx.list_consumer_liveness_of_groups(ids).await?.into_iter().collect()
    };
    let mut to_write = Vec::new();
    let plan_renewals = |(group, heartbeats): (GroupId, Heartbeats)| {
        heartbeats.plan_renewals(group, &stored, batch.now, &mut to_write)
    };
    let renewal_times = groups.into_iter().map(plan_renewals).collect();
    batch.tx.renew_consumers(&to_write).await?;
    Ok(renewal_times)
}
