//! Keeps access from passing to another owner's object of the same name.
//!
//! A *grant* is a group's subscription to a topic, or a topic or group in a token's lists. The
//! group or token is the grant's *holder*. A grant names its object, but is meant only for that
//! object's owner.
//!
//! When an object is deleted, each holder records the object's owner. When another owner uses the
//! name again, or the object moves to another application, that transaction also removes the name
//! from the holders. So all other code, including older brokers, only has to compare names.

use std::sync::Arc;

use rowmq_api::{Code, Invalid, Kind, Manager, Name, Problem};
use rowmq_commit::Result;
use rowmq_store::{
    Catalog, CatalogEdit, ExpectedOwner, ExpectedOwners, Group, Owner, Session, Token,
};

use crate::broker::changes::{self, loss::Loss};

/// The most groups that an error message lists.
const MAX_LISTED_GROUPS: usize = 8;

/// The groups that subscribe to the object. Only a topic has any.
pub fn groups_naming(catalog: &Catalog, kind: Kind, name: &str) -> Vec<Arc<Group>> {
    match kind {
        Kind::Topic => catalog.subscribers(name).cloned().collect(),
        _ => Vec::new(),
    }
}

/// A token's list of topics or of groups, and the expected owners of the missing objects in that
/// list.
fn token_grants(token: &mut Token, kind: Kind) -> (&mut Vec<Name>, &mut ExpectedOwners) {
    match kind {
        Kind::Topic => (&mut token.spec.publish, &mut token.missing_topics),
        _ => (&mut token.spec.consume, &mut token.missing_groups),
    }
}

/// The owner that a holder expects for the missing object `name`.
///
/// Release 0.1.0 records no expected owners. If the holder is in an application, a member may have
/// made the grant, so the grant is valid only within that application. A holder without an
/// application was made by an admin, so its grant is valid for any owner.
fn expected_owner(recorded: &ExpectedOwners, name: &Name, holder: &Owner) -> ExpectedOwner {
    recorded.get(name).cloned().unwrap_or_else(|| match holder.application {
        Some(_) => ExpectedOwner::Owner(holder.clone()),
        None => ExpectedOwner::Anyone,
    })
}

/// Returns whether a grant applies to the object that `creator` is creating under its name. Removes
/// the expected owner, because the object is no longer missing.
fn resolve_grant(
    recorded: &mut ExpectedOwners,
    name: &Name,
    holder: &Owner,
    creator: &Owner,
) -> bool {
    let is_expected = match expected_owner(recorded, name, holder) {
        ExpectedOwner::Anyone => true,
        ExpectedOwner::Owner(owner) => owner.is_same_as(creator),
        ExpectedOwner::Nobody => false,
    };
    recorded.remove(name);
    is_expected || holder.is_same_as(creator)
}

/// The expected owners to store for the `missing` names of a holder. A name that the holder already
/// had keeps its expected owner, so repeating a `PUT` grants nothing new. A new name is granted for
/// any owner, and only an admin can add one. Values that equal the default are left out.
fn expected_owners<'a>(
    missing: impl Iterator<Item = &'a Name>,
    before: impl Fn(&Name) -> Option<ExpectedOwner>,
    holder: &Owner,
) -> ExpectedOwners {
    let all = missing.map(|name| (name.clone(), before(name).unwrap_or(ExpectedOwner::Anyone)));
    all.filter(|(name, it)| *it != expected_owner(&ExpectedOwners::new(), name, holder)).collect()
}

/// Sets the expected owners of the missing topics of `group`, which is about to be stored.
pub fn set_group_expectations(catalog: &Catalog, group: &mut Group) {
    let before = |name: &Name| {
        let old =
            catalog.groups.get(&group.name).filter(|it| it.spec.subscription(name).is_some())?;
        Some(expected_owner(&old.missing_topics, name, &old.owner()))
    };
    let topics = group.spec.subscriptions.iter().map(|it| &it.topic);
    let missing = topics.filter(|name| !catalog.topics.contains_key(*name));
    group.missing_topics = expected_owners(missing, before, &group.owner());
}

/// Sets the expected owners of the missing topics and groups of `token`, which is about to be
/// stored.
pub fn set_token_expectations(catalog: &Catalog, token: &mut Token) {
    let old = catalog.tokens.get(&token.name);
    let before = |name: &Name| {
        let old = old.filter(|old| old.spec.publish.contains(name))?;
        Some(expected_owner(&old.missing_topics, name, &old.owner()))
    };
    let missing = token.spec.publish.iter().filter(|name| !catalog.topics.contains_key(*name));
    token.missing_topics = expected_owners(missing, before, &token.owner());
    let before = |name: &Name| {
        let old = old.filter(|old| old.spec.consume.contains(name))?;
        Some(expected_owner(&old.missing_groups, name, &old.owner()))
    };
    let missing = token.spec.consume.iter().filter(|name| !catalog.groups.contains_key(*name));
    token.missing_groups = expected_owners(missing, before, &token.owner());
}

/// Records a deleted object's `owner` in each holder that names the object. If the owner is
/// unknown, the holders expect nobody.
pub fn record_deletion(edit: &mut CatalogEdit, kind: Kind, name: &Name, owner: Option<Owner>) {
    let expected = owner.map_or(ExpectedOwner::Nobody, ExpectedOwner::Owner);
    for mut group in groups_naming(&edit.catalog, kind, name).into_iter().map(Arc::unwrap_or_clone)
    {
        group.missing_topics.insert(name.clone(), expected.clone());
        edit.put_group(group);
    }
    for mut token in edit.catalog.tokens_naming(kind, name).into_iter().map(Arc::unwrap_or_clone) {
        token_grants(&mut token, kind).1.insert(name.clone(), expected.clone());
        edit.put_token(token);
    }
}

/// Makes the holders that expect the deleted application expect nobody. A later application with
/// the same name must not inherit their grants.
pub fn record_application_deletion(edit: &mut CatalogEdit, name: &Name) {
    let is_of_application = |it: &ExpectedOwner| match it {
        ExpectedOwner::Owner(owner) => owner.application.as_deref() == Some(name.as_str()),
        ExpectedOwner::Anyone | ExpectedOwner::Nobody => false,
    };
    let expect_nobody = |all: &mut ExpectedOwners| {
        all.values_mut()
            .filter(|it| is_of_application(it))
            .for_each(|it| *it = ExpectedOwner::Nobody);
    };
    let groups =
        edit.catalog.groups.values().filter(|it| it.missing_topics.values().any(is_of_application));
    for mut group in Vec::from_iter(groups.map(|it| Group::clone(it))) {
        expect_nobody(&mut group.missing_topics);
        edit.put_group(group);
    }
    let tokens = edit.catalog.tokens.values();
    let tokens = tokens.filter(|it| {
        it.missing_topics.values().chain(it.missing_groups.values()).any(is_of_application)
    });
    for mut token in Vec::from_iter(tokens.map(|it| Token::clone(it))) {
        expect_nobody(&mut token.missing_topics);
        expect_nobody(&mut token.missing_groups);
        edit.put_token(token);
    }
}

/// Removes the grants of `name` that were meant for another owner. Call this before `creator`
/// creates the object.
pub fn revoke_before_creation(edit: &mut CatalogEdit, kind: Kind, name: &Name, creator: &Owner) {
    for mut group in groups_naming(&edit.catalog, kind, name).into_iter().map(Arc::unwrap_or_clone)
    {
        let holder = group.owner();
        if !resolve_grant(&mut group.missing_topics, name, &holder, creator) {
            group.spec.subscriptions.retain(|it| it.topic != *name);
            if !group.broadcasts() {
                group.members.clear();
            }
        }
        edit.put_group(group);
    }
    for mut token in edit.catalog.tokens_naming(kind, name).into_iter().map(Arc::unwrap_or_clone) {
        let holder = token.owner();
        let (names, recorded) = token_grants(&mut token, kind);
        if !resolve_grant(recorded, name, &holder, creator) {
            names.retain(|it| it != name);
        }
        edit.put_token(token);
    }
}

/// The owner that each subscribed group expects for the missing object.
pub fn expected_by_groups(catalog: &Catalog, kind: Kind, name: &Name) -> Vec<ExpectedOwner> {
    let groups = groups_naming(catalog, kind, name);
    groups.iter().map(|it| expected_owner(&it.missing_topics, name, &it.owner())).collect()
}

/// The owner of each token that names the missing object, and the owner that the token expects.
pub fn expected_by_tokens(
    catalog: &Catalog,
    kind: Kind,
    name: &Name,
) -> Vec<(Owner, ExpectedOwner)> {
    let expectation = |token: Arc<Token>| {
        let recorded =
            if kind == Kind::Topic { &token.missing_topics } else { &token.missing_groups };
        (token.owner(), expected_owner(recorded, name, &token.owner()))
    };
    catalog.tokens_naming(kind, name).into_iter().map(expectation).collect()
}

/// An object that is about to leave an application.
pub struct Move<'a> {
    pub kind: Kind,
    pub name: &'a Name,
    pub from: &'a str,
    /// The groups of the manifests that are being applied.
    pub declared_groups: &'a [Name],
}

impl Move<'_> {
    /// Removes the grants that the old application had because it owned the object. Grants to other
    /// applications stay, and so do grants that a manifest declares, because an admin made those on
    /// purpose.
    pub async fn revoke_grants(&self, tx: &mut Session, edit: &mut CatalogEdit) -> Result<Loss> {
        let Self { kind, name, .. } = *self;
        let mut groups = groups_naming(&edit.catalog, kind, name);
        groups.retain(|it| {
            self.affects(&it.spec.application, &it.manager)
                && !self.declared_groups.contains(&it.name)
        });
        let mut loss = Loss::default();
        if !groups.is_empty() {
            loss.object(self.objection(&groups));
        }
        for mut group in groups.into_iter().map(Arc::unwrap_or_clone) {
            group.spec.subscriptions.retain(|it| it.topic != *name);
            loss.add(changes::put_group_with_cursors(tx, edit, group).await?);
        }
        let mut tokens = edit.catalog.tokens_naming(kind, name);
        tokens.retain(|it| self.affects(&it.spec.application, &it.manager));
        for mut token in tokens.into_iter().map(Arc::unwrap_or_clone) {
            token_grants(&mut token, kind).0.retain(|it| it != name);
            edit.put_token(token);
        }
        Ok(loss)
    }

    fn affects(&self, application: &Option<String>, manager: &Option<Manager>) -> bool {
        application.as_deref() == Some(self.from) && manager.as_ref().is_none_or(|it| it.orphaned)
    }

    /// Groups lose their subscription only with `force`. A token that loses access gets an
    /// error on its next request, but a group would only stop getting messages.
    fn objection(&self, groups: &[Arc<Group>]) -> Problem {
        let names: Vec<_> =
            groups.iter().take(MAX_LISTED_GROUPS).map(|it| it.name.as_str()).collect();
        let reason = format!(
            "cannot change while groups of {} subscribe, such as {}; move or unsubscribe them first",
            self.from,
            names.join(", ")
        );
        Problem::of_field(Code::Conflict, Invalid::new("application", reason))
    }
}
