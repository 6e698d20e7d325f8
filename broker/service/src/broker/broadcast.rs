//! The members of a group that broadcasts. Each has cursors of its own, which the catalog lists
//! like any others, so that delivery, stats and the archive need not know the difference.

use std::collections::HashSet;

use rowmq_api::{Code, Name, Problem, Registration, limits};
use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;
use rowmq_store::{ConsumerRow, Group, Session};

use super::{Broker, changes};

impl Broker {
    /// Makes a consumer a member. It is registered in the same commit, or it would look departed.
    pub(super) async fn join(
        &self,
        group: &Name,
        name: &Name,
        registration: &Registration,
    ) -> Result<()> {
        self.edit_members(group, Some((name, registration))).await
    }

    /// Drops the members that have deregistered or expired, with all that they had yet to settle.
    pub async fn drop_departed(&self, group: &Group) -> Result<()> {
        let (mut session, snapshot) = self.storage.read().await?;
        let live = live_members(&mut session, group, snapshot.now).await?;
        drop(session);
        if live.len() == group.members.len() {
            Ok(())
        } else {
            self.edit_members(&group.name, None).await
        }
    }

    async fn edit_members(
        &self,
        group: &Name,
        joining: Option<(&Name, &Registration)>,
    ) -> Result<()> {
        let _turn = self.editing.lock().await;
        let catalog = transact!(self.storage, |tx| {
            let mut edit = tx.edit_catalog(self.storage.cached_catalog()).await?;
            if let Some(old) = edit.catalog.groups.get(group).filter(|it| it.broadcasts()).cloned()
            {
                let mut members = live_members(tx, &old, edit.now).await?;
                if let Some((name, registration)) =
                    joining.filter(|(name, _)| !members.contains(name))
                {
                    check_room(&members)?;
                    members.push(name.clone());
                    let row = ConsumerRow::new(name.clone(), edit.now, registration.clone());
                    tx.renew(&[(old.id, row)]).await?;
                }
                if members != old.members {
                    tx.moment().await?.check_reading(edit.now)?;
                    changes::rewire(tx, &mut edit, Group { members, ..Group::clone(&old) }, false)
                        .await?;
                }
            }
            Ok(tx.save_catalog(edit).await?)
        })
        .await?;
        self.storage.cache_catalog(catalog);
        Ok(())
    }
}

async fn live_members(session: &mut Session, group: &Group, now: Millis) -> Result<Vec<Name>> {
    let live = session.live_among(group.id, &group.members, now).await?;
    let live: HashSet<_> = live.into_iter().collect();
    Ok(group.members.iter().filter(|member| live.contains(*member)).cloned().collect())
}

fn check_room(members: &[Name]) -> Result<(), Problem> {
    if members.len() < limits::BROADCAST_CONSUMERS {
        return Ok(());
    }
    let detail =
        format!("the group broadcasts to {} consumers already; use a second group", members.len());
    Err(Problem::new(Code::Conflict, detail))
}
