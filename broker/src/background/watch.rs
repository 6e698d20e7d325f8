//! Looks after the receives that are waiting.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicI64, Ordering},
    time::Duration,
};

use super::{Chore, Pace};
use crate::{failure::Result, service::Broker};

/// Ends the waits that are over. It needs no database, so it keeps time through an outage.
pub(super) struct Deadlines;

impl Chore for Deadlines {
    const NAME: &str = "deadlines";
    const PAUSE: Duration = Duration::from_millis(20);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        broker.dispatcher.tick();
        Ok(Pace::Rest)
    }
}

/// Finds what no round on this broker has announced: the work of other brokers, and what time has
/// made due. One query covers all waiting receives, and none is made while there are none.
#[derive(Default)]
pub(super) struct Watch {
    catalog_revision: AtomicI64,
}

impl Chore for Watch {
    const NAME: &str = "watch";
    const PAUSE: Duration = Duration::from_millis(25);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        let waiting = broker.dispatcher.waiting();
        if waiting.is_empty() {
            return Ok(Pace::Rest);
        }
        let (mut session, snapshot) = broker.storage.read().await?;
        let revision = snapshot.catalog.revision;
        let seen = self.catalog_revision.swap(revision, Ordering::Relaxed);
        let (mut stirred, mut cursors, mut names) = (Vec::new(), Vec::new(), HashMap::new());
        for (name, topics) in waiting {
            match snapshot.group(&name) {
                Ok(group) if group.revision <= seen && group.spec.paused => {}
                Ok(group) if group.revision <= seen => {
                    let wanted = group
                        .feeds
                        .iter()
                        .filter(|feed| topics.is_empty() || topics.contains(&feed.topic));
                    cursors.extend(wanted.flat_map(|feed| feed.cursors()));
                    names.insert(group.id, name);
                }
                // The group was changed or deleted, and its receives may have to be told.
                _ => stirred.push(name),
            }
        }
        let with_work = session.groups_with_work(cursors, snapshot.now).await?;
        stirred.extend(with_work.iter().filter_map(|id| names.remove(id)));
        broker.dispatcher.stir(stirred);
        Ok(Pace::Rest)
    }
}
