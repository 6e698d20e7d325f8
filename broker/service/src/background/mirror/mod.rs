//! Mirroring: following a topic of another cluster, as an ordinary consumer of its API.
//!
//! Every broker follows every mirrored topic. They share one group of the remote, which hands a key
//! to one of them at a time. A message is acked there once it is committed here, and its `dedupId`
//! makes a second delivery harmless.
//!
//! | Module | Job |
//! |---|---|
//! | `copy` | What a delivery becomes here, if anything. Pure |
//! | `follower` | The loop of one topic |

mod copy;
mod follower;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rowmq_api::Mirror;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::follower::Follower;
use crate::broker::Broker;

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
