//! Mirroring: copies a topic of another cluster, as an ordinary consumer of that cluster's API.
//!
//! Every broker follows every mirrored topic. The brokers share one group in the remote cluster,
//! which gives a key to one broker at a time. A message is acked in the remote cluster after its
//! copy is committed here. The copy's `dedupId` makes a second delivery harmless.
//!
//! | Module | Job |
//! |---|---|
//! | `copy` | Turns a remote delivery into a local message. No I/O |
//! | `follower` | The loop that copies one topic |

mod copy;
mod follower;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rowmq_api::Mirror;
use rowmq_store::TopicId;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::follower::Follower;
use crate::broker::Broker;

const INTERVAL: Duration = Duration::from_secs(1);

/// Keeps one follower running for each mirrored topic, until `stop` is cancelled.
pub(crate) async fn follow_all(broker: Arc<Broker>, stop: CancellationToken) {
    let (tasks, mut running) = (TaskTracker::new(), BTreeMap::<TopicId, (Mirror, _)>::new());
    while !stop.is_cancelled() {
        // Other jobs keep the cached catalog fresh. A follower checks the current catalog before it
        // writes.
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
        // Dropping the guards stops the followers whose mirror was changed or removed.
        drop(before);
        stop.run_until_cancelled(tokio::time::sleep(INTERVAL)).await;
    }
    tasks.close();
    tasks.wait().await;
}
