//! Adds and removes the members of a group that broadcasts.
//!
//! Each member has its own cursors. The catalog lists them like any other cursors, so delivery,
//! stats and the archive need no special case.

use std::collections::HashSet;

use rowmq_api::{Code, Name, Problem, Registration, limits};
use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;
use rowmq_store::{ConsumerRow, Group, Session};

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
        self.edit_members(group, Some((name, registration))).await
    }

    /// Removes the members that have deregistered or expired, with the messages that they have not
    /// settled. It reads without a lock first, because usually no member has departed.
    pub async fn remove_departed_members(&self, group: &Group) -> Result<()> {
        let (mut session, snapshot) = self.storage.read().await?;
        let live = live_members(&mut session, group, snapshot.now).await?;
        drop(session);
        if live.len() == group.members.len() {
            Ok(())
        } else {
            self.edit_members(&group.name, None).await
        }
    }

    /// Removes the departed members, and adds `joining` unless it is a member already.
    async fn edit_members(
        &self,
        group: &Name,
        joining: Option<(&Name, &Registration)>,
    ) -> Result<()> {
        let _guard = self.catalog_edit_lock.lock().await;
        let catalog = transact!(self.storage, |tx| {
            let mut edit = tx.lock_catalog(self.storage.cached_catalog()).await?;
            if let Some(old) = edit.catalog.groups.get(group).filter(|it| it.broadcasts()).cloned()
            {
                let mut members = live_members(tx, &old, edit.now).await?;
                if let Some((name, registration)) =
                    joining.filter(|(name, _)| !members.contains(name))
                {
                    check_member_limit(&members)?;
                    members.push(name.clone());
                    let row = ConsumerRow::new(name.clone(), edit.now, registration.clone());
                    tx.renew_consumers(&[(old.id, row)]).await?;
                }
                if members != *old.members {
                    // If the clock has gone back since `edit.now`, live members could look expired.
                    tx.read_clock().await?.check_not_before(edit.now)?;
                    changes::put_group_with_cursors(
                        tx,
                        &mut edit,
                        Group { members: members.into(), ..Group::clone(&old) },
                        false,
                    )
                    .await?;
                }
            }
            Ok(tx.update_catalog(edit).await?)
        })
        .await?;
        self.storage.cache_catalog(catalog);
        Ok(())
    }
}

async fn live_members(session: &mut Session, group: &Group, now: Millis) -> Result<Vec<Name>> {
    let live = session.list_live_consumer_names(group.id, &group.members, now).await?;
    let live: HashSet<_> = live.into_iter().collect();
    Ok(group.members.iter().filter(|member| live.contains(*member)).cloned().collect())
}

fn check_member_limit(members: &[Name]) -> Result<(), Problem> {
    if members.len() < limits::BROADCAST_CONSUMERS {
        return Ok(());
    }
    let detail =
        format!("the group broadcasts to {} consumers already; use a second group", members.len());
    Err(Problem::new(Code::Conflict, detail))
}
