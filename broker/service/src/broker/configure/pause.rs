//! Pauses and resumes a group. The caller holds the catalog's lock.

use rowmq_api::{Code, Name, Problem};
use rowmq_commit::Result;
use rowmq_store::{Catalog, CatalogEdit, Feature, Group, Session};

use crate::broker::registry::versions;

/// Pauses the group even if its spec does so too, because a manifest may end the spec's pause.
pub(super) async fn pause(tx: &mut Session, edit: &mut CatalogEdit, name: &Name) -> Result<()> {
    if let Some(group) = edit.catalog.groups.get(name).filter(|it| !it.paused).cloned() {
        versions::require(tx, edit, Feature::PAUSED, "paused").await?;
        edit.put_group(Group { paused: true, ..Group::clone(&group) });
    }
    Ok(())
}

/// Ends both kinds of pause or neither, so that a group runs after every resume that succeeds.
pub(super) fn resume(edit: &mut CatalogEdit, name: &Name) -> Result<(), Problem> {
    let Some(group) = edit.catalog.groups.get(name).filter(|it| it.is_paused()) else {
        return Ok(());
    };
    if let Some(manager) = group.manager.as_ref().filter(|it| group.spec.paused && !it.orphaned) {
        let detail = format!(
            "group {name} is paused by its manifest {}; end the pause there first",
            manager.name
        );
        return Err(Problem::new(Code::Managed, detail));
    }
    let mut group = Group::clone(group);
    (group.paused, group.spec.paused) = (false, false);
    edit.put_group(group);
    Ok(())
}

/// Lets older brokers start again if the edit has resumed or deleted the last paused group.
pub(super) fn admit_older_brokers(edit: &mut CatalogEdit, before: &Catalog, name: &Name) {
    let may_have_been_paused = before.groups.get(name).is_none_or(|it| it.paused);
    if may_have_been_paused
        && before.required_features().contains(Feature::PAUSED.name)
        && !edit.catalog.may_have_paused_group()
    {
        edit.release_feature(Feature::PAUSED);
    }
}
