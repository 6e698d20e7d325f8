//! Tracks who has published recently. A publish records its producer only in memory, and a
//! background job saves those records.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use rowmq_api::{Kind, Name, Origin, Producer, ProducerQuery, Producers};
use rowmq_commit::{Publication, Result, transact};
use rowmq_engine::timestamp;
use rowmq_store::ProducerRow;

use super::{Broker, Caller};

/// The most records that are kept in memory. Further producers are recorded when they publish after
/// the next save.
const MAX_UNSAVED: usize = 2048;
/// The most producers in a list.
pub const MAX_PRODUCERS: usize = 100;

/// The topics and producers that were seen since the last save. The mutex is a blocking one,
/// because it is never held across an await.
#[derive(Default)]
pub(super) struct RecentProducers(Mutex<HashSet<(Name, Origin)>>);

impl RecentProducers {
    /// Call this after the commit, because until then the sender's token may be a revoked one.
    pub fn record(&self, Publication { topics, origin, .. }: &Publication) {
        let mut seen = self.0.lock();
        if seen.len() < MAX_UNSAVED {
            seen.extend(topics.iter().map(|topic| (topic.name.clone(), origin.clone())));
        }
    }
}

impl Broker {
    pub async fn save_producers(&self) -> Result<()> {
        let (seen, catalog) =
            (std::mem::take(&mut *self.producers.0.lock()), self.storage.cached_catalog());
        let known =
            |(topic, origin): (Name, Origin)| Some((catalog.topics.get(&topic)?.id, origin));
        let seen: Vec<_> = seen.into_iter().filter_map(known).collect();
        if seen.is_empty() {
            return Ok(());
        }
        transact!(self.storage, |tx| {
            let now = tx.read_clock().await?.now;
            Ok(tx.upsert_producers(&seen, now).await?)
        })
        .await
    }

    pub async fn producers(&self, caller: &Caller, query: &ProducerQuery) -> Result<Producers> {
        let (mut session, snapshot) = self.storage.read().await?;
        let (catalog, scope) = (&snapshot.catalog, caller.read_scope(&snapshot.catalog)?);
        let topics = match &query.topic {
            Some(name) => vec![scope.check(catalog, Kind::Topic, name).and(snapshot.topic(name))?],
            None => {
                catalog.topics.values().filter(|it| scope.includes(&it.spec.application)).collect()
            }
        };
        let names: HashMap<_, _> = topics.into_iter().map(|it| (it.id, &it.name)).collect();
        let rows = session.list_producers(names.keys().copied().collect(), MAX_PRODUCERS).await?;
        let producer = |ProducerRow { topic_id, origin, seen_at }| {
            Some(Producer::new(Name::clone(names.get(&topic_id)?), origin, timestamp(seen_at)))
        };
        let mut list = Producers::default();
        list.producers = rows.into_iter().filter_map(producer).collect();
        Ok(list)
    }
}
