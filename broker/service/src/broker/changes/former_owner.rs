//! Returns a deleted topic or group to its application when it is auto-created again. Otherwise the
//! application's members could neither see the new object nor create their own.

use rowmq_api::{Kind, Name};
use rowmq_store::{Catalog, CatalogEdit, ExpectedOwner, Owner, User};

use crate::broker::access::grants;

/// Records a deleted object's `owner` in the tokens and groups that name the object, and in the
/// members of its application.
pub(super) fn record(edit: &mut CatalogEdit, kind: Kind, name: &Name, owner: Option<Owner>) {
    let application = owner.as_ref().and_then(|owner| owner.application.as_deref());
    for user in edit.catalog.users.clone().values() {
        let own = user.spec.applications.iter().find(|it| Some(it.as_str()) == application);
        if user.deleted.application_of(kind, name) != own {
            let mut user = User::clone(user);
            user.deleted.set(kind, name, own.cloned());
            edit.put_user(user);
        }
    }
    grants::record_deletion(edit, kind, name, owner);
}

/// The application for a topic that a publish creates.
pub fn of_topic(catalog: &Catalog, name: &Name) -> Option<String> {
    agreed_application(catalog, Kind::Topic, name)
}

/// The application for a group that a consumer creates on `topics`. The group returns only if all
/// of them are in its application, which would otherwise gain access to another's messages.
pub fn of_group(catalog: &Catalog, name: &Name, topics: &[Name]) -> Option<String> {
    let application = agreed_application(catalog, Kind::Group, name);
    let is_own = |topic: &Name| {
        catalog.topics.get(topic).is_some_and(|it| it.spec.application == application)
    };
    application.clone().filter(|_| topics.iter().all(is_own))
}

/// The application that the object had before it was deleted, provided that all records agree.
/// There is none if a token of someone else has been given the name since.
fn agreed_application(catalog: &Catalog, kind: Kind, name: &Name) -> Option<String> {
    let owner_in = |expected: &ExpectedOwner| match expected {
        ExpectedOwner::Owner(owner) => Some(owner.application.clone()),
        ExpectedOwner::Anyone | ExpectedOwner::Nobody => None,
    };
    let groups = grants::expected_by_groups(catalog, kind, name);
    let tokens = grants::expected_by_tokens(catalog, kind, name);
    let members = catalog.users.values().filter_map(|user| user.deleted.application_of(kind, name));
    let members = members.map(|application| Some(application.to_string()));
    let holders = groups.iter().chain(tokens.iter().map(|(_, expected)| expected));
    let mut recorded = holders.filter_map(owner_in).chain(members);
    let first = recorded.next()?;
    let agrees = |(holder, expected): &(Owner, ExpectedOwner)| match expected {
        ExpectedOwner::Owner(_) => true,
        ExpectedOwner::Anyone => holder.application == first,
        ExpectedOwner::Nobody => false,
    };
    (recorded.all(|other| other == first) && tokens.iter().all(agrees)).then_some(first)?
}
