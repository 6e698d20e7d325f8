//! Adds and removes the members of a group that broadcasts.
//!
//! Each member has its own cursors. The catalog lists them like any other cursors, so delivery,
//! stats and the archive need no special case.

use std::{collections::HashSet, sync::Arc};

use rowmq_api::{Code, Name, Problem, Registration, limits};
use rowmq_commit::{Join, Result, transact};
use rowmq_engine::Millis;
use rowmq_store::{Catalog, ConsumerRow, Group, Session};

use super::{Broker, changes};

impl Broker {
    /// Makes a consumer a member. The same commit registers the consumer, because a member without
    /// a registration counts as departed and would be removed.
    pub(super) async fn join_broadcast(
        &self,
        group: &Name,
        name: &Name,
        registration: &Registration,
    ) -> Result<()> {
        let turn = self.joins.wait_to_join(group, name.clone(), registration.clone()).await;
        let Some(turn) = turn else { return Ok(()) };
        let catalog = self.edit_members(group, &[], &turn.joins).await?;
        let Some(group) = catalog.groups.get(group).filter(|it| it.broadcasts()) else {
            return Ok(());
        };
        turn.finish(group);
        if group.members.contains(name) {
            return Ok(());
        }
        let count = group.members.len();
        let detail =
            format!("the group broadcasts to {count} consumers already; use a second group");
        Err(Problem::new(Code::Conflict, detail).into())
    }

    /// Removes the members among `names` that have deregistered or expired, with the messages that
    /// they have not settled. It reads without a lock first, because there may be none.
    pub async fn remove_departed_members(&self, group: &Group, names: &[Name]) -> Result<()> {
        let (mut session, snapshot) = self.storage.read().await?;
        let departed = Vec::from_iter(departed(&mut session, group, names, snapshot.now).await?);
        drop(session);
        if !departed.is_empty() {
            self.edit_members(&group.name, &departed, &[]).await?;
        }
        Ok(())
    }

    /// Removes those of `leaving` that have departed, and adds as many of `joining` as fit.
    async fn edit_members(
        &self,
        group: &Name,
        leaving: &[Name],
        joining: &[Arc<Join>],
    ) -> Result<Arc<Catalog>> {
        let _guard = self.catalog_edit_lock.lock().await;
        let catalog = transact!(self.storage, |tx| {
            let mut edit = tx.lock_catalog(self.storage.cached_catalog()).await?;
            if let Some(old) = edit.catalog.groups.get(group).filter(|it| it.broadcasts()).cloned()
            {
                // The other members matter only if one of them may have to make room.
                let is_full = old.members.len() + joining.len() > limits::BROADCAST_CONSUMERS;
                let leaving = if is_full { &old.members } else { leaving };
                let mut departed = departed(tx, &old, leaving, edit.now).await?;
                joining.iter().for_each(|join| _ = departed.remove(&join.consumer));
                let (mut members, mut renewed) = (old.members.to_vec(), Vec::new());
                members.retain(|name| !departed.contains(name));
                for Join { consumer, registration, .. } in joining.iter().map(Arc::as_ref) {
                    if !old.members.contains(consumer) {
                        if members.len() >= limits::BROADCAST_CONSUMERS {
                            continue;
                        }
                        members.push(consumer.clone());
                    }
                    let row = ConsumerRow::new(consumer.clone(), edit.now, registration.clone());
                    renewed.push((old.id, row));
                }
                if members != *old.members {
                    // If the clock has gone back since `edit.now`, live members could look expired.
                    tx.read_clock().await?.check_not_before(edit.now)?;
                    let group = Group { members: members.into(), ..Group::clone(&old) };
                    changes::put_group_with_cursors(tx, &mut edit, group).await?;
                }
                tx.renew_consumers(&renewed).await?;
            }
            Ok(tx.update_catalog(edit).await?)
        })
        .await?;
        self.storage.cache_catalog(catalog.clone());
        Ok(catalog)
    }
}

/// The members among `names` that have no live registration.
async fn departed(
    session: &mut Session,
    group: &Group,
    names: &[Name],
    now: Millis,
) -> Result<HashSet<Name>> {
    let mut members: HashSet<_> =
        names.iter().filter(|it| group.members.contains(it)).cloned().collect();
    for name in session.list_live_consumer_names(group.id, names, now).await? {
        members.remove(&name);
    }
    Ok(members)
}
