//! Rebuilds TiDB's busiest indexes in shards, once every broker can use those. An older broker
//! would scan their tables.

use std::{sync::Arc, time::Duration};

use rowmq_commit::Result;
use rowmq_engine::Millis;
use rowmq_store::Feature;

use crate::broker::Broker;

const RETRY_AFTER: Duration = Duration::from_secs(10);
/// A connection that the network has silently dropped gives no error.
const STEP_TIMEOUT: Duration = Duration::from_secs(6 * 3600);

/// This is no [`BackgroundJob`](super::BackgroundJob), because a broker that stops must not wait
/// for a step. Any broker can go on from there.
pub(super) async fn shard_indexes(broker: Arc<Broker>) {
    let mut is_failing = false;
    while broker.storage.store.is_tidb() {
        let result = tokio::time::timeout(STEP_TIMEOUT, step(&broker)).await;
        match &result {
            Ok(Ok(Some(true))) => return,
            Ok(Ok(Some(false))) => continue,
            Ok(Err(error)) if !is_failing => {
                tracing::warn!(error = error.to_string(), "sharding the indexes failed");
            }
            _ => {}
        }
        is_failing = matches!(result, Ok(Err(_)));
        tokio::time::sleep(RETRY_AFTER).await;
    }
}

/// Returns whether all indexes are sharded, or `None` while an older broker is in the registry.
async fn step(broker: &Broker) -> Result<Option<bool>> {
    let store = &broker.storage.store;
    let brokers = store.read().await?.list_brokers(Millis(0)).await?;
    if !brokers.iter().all(|it| it.reads.iter().any(|it| it == Feature::SHARDED_INDEXES.name)) {
        return Ok(None);
    }
    Ok(Some(store.shard_next_index().await?))
}
