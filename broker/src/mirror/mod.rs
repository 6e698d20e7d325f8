//! Mirroring: following a topic of another cluster, as an ordinary consumer of its API.
//!
//! Every broker follows every mirrored topic. They share one group of the remote, which hands a key
//! to one of them at a time. A message is acked there once it is committed here, and its `dedupId`
//! makes a second delivery harmless.
//!
//! | Module | Job |
//! |---|---|
//! | `remotes` | The clusters that the configuration names, and what may be read of them |
//! | `source` | The remote's group: making it, and checking that it can lose nothing |
//! | `copy` | What a delivery becomes here, if anything. Pure |
//! | `follower` | The loop of one topic |

mod copy;
mod follower;
mod remotes;
mod source;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rowmq_api::{Cluster, Mirror, Name};
use rowmq_commit::{Result, transact};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::follower::Follower;
use crate::service::Broker;

pub(crate) use self::remotes::Remotes;

const PAUSE: Duration = Duration::from_secs(1);

/// Keeps a follower running for each mirrored topic, until `stop`.
pub(crate) async fn follow_all(broker: Arc<Broker>, stop: CancellationToken) {
    let (tasks, mut running) = (TaskTracker::new(), BTreeMap::<i64, (Mirror, _)>::new());
    while !stop.is_cancelled() {
        // Other chores keep this copy fresh, and a follower checks the current one before it writes.
        let catalog = broker.storage.cached_catalog();
        let mirrored =
            catalog.topics.values().filter_map(|it| Some((it, it.spec.mirror.as_ref()?)));
        let mut before = std::mem::take(&mut running);
        for (topic, mirror) in mirrored {
            let kept = before.remove(&topic.id).filter(|(old, _)| old == mirror);
            let follower = kept.unwrap_or_else(|| {
                let (follower, stop) = (Follower::new(&broker, topic, mirror), stop.child_token());
                tasks.spawn(follower.run(stop.clone()));
                (mirror.clone(), stop.drop_guard())
            });
            running.insert(topic.id, follower);
        }
        drop(before);
        stop.run_until_cancelled(tokio::time::sleep(PAUSE)).await;
    }
    tasks.close();
    tasks.wait().await;
}

impl Broker {
    pub async fn cluster(&self) -> Result<Cluster> {
        let stored = self.storage.store.read().await?.cluster_id().await?;
        if let Some(id) = stored {
            return Ok(Cluster::new(id));
        }
        transact!(self.storage, |tx| {
            if let Some(id) = tx.cluster_id().await? {
                return Ok(Cluster::new(id));
            }
            let id = random_name();
            tx.set_cluster_id(&id).await?;
            Ok(Cluster::new(id))
        })
        .await
    }
}

fn random_name() -> Name {
    format!("{:016x}", rand::random::<u64>()).parse().expect("hexadecimal digits are a name")
}
