//! What a change of routing does to a topic's stored messages, so that `Ordered` groups can follow it.

use rowmq_commit::Result;
use rowmq_engine::route;
use rowmq_store::{CatalogEdit, Feature, Rerouted, Session, Topic};

use crate::broker::{registry::versions, rules, wiring::Wiring};

/// Readies `topic`, whose partitions `wiring` has locked, for its new routing.
pub(super) async fn reroute(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    wiring: &mut Wiring,
    topic: &mut Topic,
) -> Result<()> {
    topic.rerouted = None;
    // No `Ordered` group can subscribe before the next change, which does this work.
    if topic.spec.scatters_keys() {
        return Ok(());
    }
    if wiring.partitions().any(|it| it.head > 0) {
        versions::require(tx, edit, Feature::REROUTED, "routing").await?;
        let offsets = wiring.partitions().map(|it| it.head).collect();
        let at = wiring.partitions().map(|it| it.appended_at + 1).max().unwrap_or_default();
        topic.rerouted = Some(Rerouted { offsets, at });
    }
    let count = wiring.partitions().map(|it| it.delayed_count).sum();
    rules::check_delayed(count, wiring.partitions().map(|it| it.delayed_bytes).sum())?;
    move_delayed(tx, wiring, topic).await
}

/// A delayed message joins the log after the change, so it must be where its key now goes.
async fn move_delayed(tx: &mut Session, wiring: &mut Wiring, topic: &Topic) -> Result<()> {
    const STEP: usize = 2000;
    let mut all = Vec::new();
    for id in topic.partitions() {
        let Some(partition) = wiring.partition(id) else { continue };
        while partition.delayed_count > 0 {
            let first = tx.delayed_after(id, Default::default(), STEP).await?;
            if first.is_empty() {
                break;
            }
            tx.replace_delayed(partition, &first, &[]).await?;
            all.extend(first);
        }
    }
    for delayed in &mut all {
        if let key @ Some(_) = delayed.message.record.entry().key {
            let index = route(topic.spec.routing, topic.spec.partitions, key, 0);
            delayed.partition = topic.id + i64::from(index);
        }
    }
    all.sort_by_key(|delayed| delayed.partition);
    for moved in all.chunk_by(|one, next| one.partition == next.partition) {
        if let Some(partition) = wiring.partition(moved[0].partition) {
            tx.replace_delayed(partition, &[], moved).await?;
        }
    }
    Ok(())
}
