//! Who has lately sent messages. A publish only leaves a note in memory, which is stored later.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use rowmq_api::{Kind, Name, Origin, Producer, ProducerQuery, Producers};
use rowmq_commit::{Result, transact};

use super::{Broker, Caller};
use crate::time::timestamp;

/// Further producers are noted after the next save.
const UNSAVED: usize = 2048;
const LISTED: usize = 100;

#[derive(Default)]
pub(super) struct Seen(Mutex<HashSet<(Name, Origin)>>);

impl Seen {
    pub fn note<'a>(&self, topics: impl Iterator<Item = &'a Name>, by: &Origin) {
        let mut seen = self.0.lock();
        if seen.len() < UNSAVED {
            seen.extend(topics.map(|topic| (topic.clone(), by.clone())));
        }
    }
}

impl Broker {
    pub async fn save_producers(&self) -> Result<()> {
        let (seen, catalog) =
            (std::mem::take(&mut *self.producers.0.lock()), self.storage.cached_catalog());
        let known = |(topic, by): (Name, Origin)| Some((catalog.topics.get(&topic)?.id, by));
        let seen: Vec<_> = seen.into_iter().filter_map(known).collect();
        if seen.is_empty() {
            return Ok(());
        }
        transact!(self.storage, |tx| {
            let now = tx.moment().await?.now;
            Ok(tx.note_producers(&seen, now).await?)
        })
        .await
    }

    pub async fn producers(&self, caller: &Caller, query: &ProducerQuery) -> Result<Producers> {
        let (mut session, snapshot) = self.storage.read().await?;
        let (catalog, scope) = (&snapshot.catalog, caller.scope(&snapshot.catalog)?);
        let topics = match &query.topic {
            Some(name) => vec![scope.check(catalog, Kind::Topic, name).and(snapshot.topic(name))?],
            None => catalog.topics.values().filter(|it| scope.has(&it.spec.application)).collect(),
        };
        let names: HashMap<_, _> = topics.into_iter().map(|it| (it.id, &it.name)).collect();
        let rows = session.producers(names.keys().copied().collect(), LISTED).await?;
        let producer =
            |(id, by, at)| Some(Producer::new(Name::clone(names.get(&id)?), by, timestamp(at)));
        let mut list = Producers::default();
        list.producers = rows.into_iter().filter_map(producer).collect();
        Ok(list)
    }
}
