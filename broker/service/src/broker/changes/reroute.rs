//! Prepares a topic's stored messages for a change of its routing, so that `Ordered` groups can
//! subscribe afterwards.

use rowmq_api::Span;
use rowmq_commit::Result;
use rowmq_engine::{Offset, route};
use rowmq_store::{CatalogEdit, DelayedPosition, Feature, RoutingChange, Session, Topic};

use crate::broker::{registry::versions, rules, subscription_edit::SubscriptionEdit};

/// Records where each partition ended at the change, and moves the delayed messages. `locked` must
/// hold the partitions of `topic`.
pub(super) async fn reroute(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    locked: &mut SubscriptionEdit,
    topic: &mut Topic,
) -> Result<()> {
    topic.rerouted = None;
    // No `Ordered` group can subscribe while the routing scatters keys. The next change of routing
    // does this work.
    if topic.spec.scatters_keys() {
        return Ok(());
    }
    if locked.partitions().any(|it| it.head > Offset(0)) {
        versions::require(tx, edit, Feature::REROUTED, "routing").await?;
        let offsets = locked.partitions().map(|it| it.head).collect();
        let at = locked
            .partitions()
            .map(|it| it.appended_at + Span::MILLISECOND)
            .max()
            .unwrap_or_default();
        topic.rerouted = Some(RoutingChange { offsets, at });
    }
    let count = locked.partitions().map(|it| it.delayed_count).sum();
    rules::check_delayed(count, locked.partitions().map(|it| it.delayed_bytes).sum())?;
    move_delayed(tx, locked, topic).await
}

/// Moves each delayed message to the partition that its key has under the new routing, because the
/// message joins the log after the change.
async fn move_delayed(
    tx: &mut Session,
    locked: &mut SubscriptionEdit,
    topic: &Topic,
) -> Result<()> {
    const PAGE_ROWS: usize = 2000;
    let mut all = Vec::new();
    for id in topic.partitions() {
        let Some(partition) = locked.partition(id) else { continue };
        while partition.delayed_count > 0 {
            let page = tx.list_delayed_after(id, DelayedPosition::START, PAGE_ROWS).await?;
            if page.is_empty() {
                break;
            }
            tx.replace_delayed(partition, &page, &[]).await?;
            all.extend(page);
        }
    }
    for delayed in &mut all {
        if let key @ Some(_) = delayed.message.record.entry().key {
            let index = route(topic.spec.routing, topic.spec.partitions, key, 0);
            delayed.partition = topic.partition(index);
        }
    }
    all.sort_by_key(|delayed| delayed.partition);
    for moved in all.chunk_by(|one, next| one.partition == next.partition) {
        if let Some(partition) = locked.partition(moved[0].partition) {
            tx.replace_delayed(partition, &[], moved).await?;
        }
    }
    Ok(())
}
