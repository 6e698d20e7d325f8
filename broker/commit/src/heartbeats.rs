//! Renews the registrations of the consumers that are active in a batch.

use std::collections::{BTreeMap, HashMap};

use rowmq_api::{Name, Registration, Span};
use rowmq_engine::{Millis, clock_step};
use rowmq_store::{ConsumerLiveness, ConsumerRow, GroupId, Pending, Result, Session};

use crate::{batch_tx::BatchTx, hints::Hints};

/// A busy consumer's row is written this often, or ten times within a shorter `ttl`.
const RENEW_EVERY: Span = Span::from_secs(1);

pub(crate) type ConsumerKey = (GroupId, Name);

/// When each consumer's registration must next be renewed. A consumer that has retired, or has
/// deregistered while its receive waited, is left out and is not registered again.
pub(crate) type RenewalTimes = HashMap<Name, Millis>;

/// What a batch knows of registrations, with its own changes. `None` means that there is no row.
#[derive(Default)]
pub(crate) struct Registrations(BTreeMap<ConsumerKey, Option<ConsumerLiveness>>);

impl Registrations {
    /// The registrations of `keys`, from the replies to [`Session::queue_consumer_liveness`].
    pub async fn fetch(
        tx: &mut Session,
        keys: &[ConsumerKey],
        pending: Vec<Pending<(ConsumerKey, ConsumerLiveness)>>,
    ) -> Result<Self> {
        let mut all: BTreeMap<_, _> = keys.iter().map(|key| (key.clone(), None)).collect();
        for pending in pending {
            for (key, liveness) in tx.fetch(pending).await? {
                all.entry(key).and_modify(|it| *it = Some(liveness));
            }
        }
        Ok(Self(all))
    }

    /// The registrations of `keys`, if each has a hint.
    pub fn from_hints(hints: &Hints, keys: &[ConsumerKey]) -> Option<Self> {
        let hinted = keys.iter().map(|key| Some((key.clone(), Some(hints.consumer(key)?))));
        hinted.collect::<Option<_>>().map(Self)
    }

    /// Guards that the registrations exist with their `ttl`. A `seen_at` needs no guard: if another
    /// broker has renewed a row, this batch at worst renews it again.
    pub fn expect(&self, tx: &mut Session) {
        let mut alike = BTreeMap::<_, Vec<_>>::new();
        for ((group, name), liveness) in &self.0 {
            alike.entry((*group, liveness.map_or(Span::ZERO, |it| it.ttl))).or_default().push(name);
        }
        alike.into_iter().for_each(|((group, ttl), names)| tx.expect_consumers(group, ttl, &names));
    }

    /// Notes a change that the batch has written.
    pub fn set(&mut self, key: ConsumerKey, liveness: Option<ConsumerLiveness>) {
        self.0.insert(key, liveness);
    }

    pub fn record(self, hints: &mut Hints) {
        self.0.into_iter().for_each(|(key, liveness)| hints.record_consumer(key, liveness));
    }
}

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

    pub fn keys(&self, group: GroupId) -> impl Iterator<Item = ConsumerKey> {
        self.consumers.keys().map(move |name| (group, name.clone()))
    }

    /// Renews the consumers of one group.
    pub async fn renew(self, batch: &mut BatchTx<'_>, group: GroupId) -> Result<RenewalTimes> {
        Ok(renew_all(batch, vec![(group, self)]).await?.pop().unwrap_or_default())
    }

    /// Adds the rows that must be written to `to_write`, and returns the next renewal times.
    fn plan_renewals(
        self,
        group: GroupId,
        registrations: &mut Registrations,
        now: Millis,
        to_write: &mut Vec<(GroupId, ConsumerRow)>,
    ) -> RenewalTimes {
        let mut renewal_times = RenewalTimes::new();
        for (name, topics) in self.consumers {
            let stored = registrations.0.entry((group, name.clone())).or_default();
            let ConsumerLiveness { seen_at, ttl } = match *stored {
                Some(ConsumerLiveness { ttl: Span::ZERO, .. }) => continue,
                Some(liveness) => liveness,
                None if topics.is_some() => {
                    ConsumerLiveness { seen_at: Millis(0), ttl: Registration::default().ttl }
                }
                None => continue,
            };
            // A time in the future is from before a step back of the clock.
            let period = RENEW_EVERY.min(Span::from_millis(ttl.millis() / 10));
            if now >= seen_at + period || clock_step(seen_at, now).is_some() {
                let mut registration = Registration::default();
                registration.topics = topics.unwrap_or_default();
                to_write.push((group, ConsumerRow::new(name.clone(), now, registration)));
                *stored = Some(ConsumerLiveness { seen_at: now, ttl });
            }
            // Renewal times are multiples of the period, so that the renewals of all idle groups
            // share a batch.
            let period = (ttl.millis() / 3).max(1);
            renewal_times.insert(name, Millis(now.0 - now.0 % period + period));
        }
        renewal_times
    }
}

/// Renews the consumers of several groups with one write. The groups must be sorted by id, so that
/// all brokers write the rows in the same order.
pub(crate) async fn renew_all(
    batch: &mut BatchTx<'_>,
    groups: Vec<(GroupId, Heartbeats)>,
) -> Result<Vec<RenewalTimes>> {
    // The load has not read a consumer that only a lease names.
    let all = groups.iter().flat_map(|(group, heartbeats)| heartbeats.keys(*group));
    let unread = Vec::from_iter(all.filter(|key| !batch.registrations.0.contains_key(key)));
    let pending = batch.tx.queue_consumer_liveness(&unread);
    batch.registrations.0.extend(Registrations::fetch(batch.tx, &unread, pending).await?.0);

    let mut to_write = Vec::new();
    let plan_renewals = |(group, heartbeats): (GroupId, Heartbeats)| {
        heartbeats.plan_renewals(group, &mut batch.registrations, batch.now, &mut to_write)
    };
    let renewal_times = groups.into_iter().map(plan_renewals).collect();
    batch.tx.renew_consumers(&to_write).await?;
    Ok(renewal_times)
}
