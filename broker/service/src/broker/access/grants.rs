//! Subscriptions and tokens name topics and groups, but their access is to one owner's object.
//!
//! When an object is deleted, each group and token that names it remembers its owner. When the name
//! is used again by another owner, or the object moves to another application, the same transaction
//! removes the name from them. So checking a name is enough everywhere else, on every version.

use std::sync::Arc;

use rowmq_api::{Code, Invalid, Kind, Manager, Name, Problem};
use rowmq_commit::Result;
use rowmq_store::{Catalog, CatalogEdit, Expectations, Expected, Group, Owner, Session, Token};

use crate::broker::changes;

/// The groups that a refusal names.
const NAMED: usize = 8;

/// The groups that subscribe to the object.
pub fn groups_naming(catalog: &Catalog, kind: Kind, name: &str) -> Vec<Arc<Group>> {
    match kind {
        Kind::Topic => catalog.subscribers(name).cloned().collect(),
        _ => Vec::new(),
    }
}

/// The tokens that have the object in their scope.
pub fn tokens_naming(catalog: &Catalog, kind: Kind, name: &str) -> Vec<Arc<Token>> {
    let names = |token: &&Arc<Token>| match kind {
        Kind::Topic => token.spec.publish.iter().any(|it| it.as_str() == name),
        Kind::Group => token.spec.consume.iter().any(|it| it.as_str() == name),
        Kind::Token => false,
    };
    catalog.tokens.values().filter(names).cloned().collect()
}

/// The names of one kind in a token's scope, and what it expects of those that are missing.
fn scope_of(token: &mut Token, kind: Kind) -> (&mut Vec<Name>, &mut Expectations) {
    match kind {
        Kind::Topic => (&mut token.spec.publish, &mut token.missing_topics),
        _ => (&mut token.spec.consume, &mut token.missing_groups),
    }
}

/// Release 0.1.0 records no expectation. A member of the holder's application may then have made the
/// grant, so it holds only within that application. Only an admin makes a holder without one.
fn expected(recorded: &Expectations, name: &Name, holder: &Owner) -> Expected {
    recorded.get(name).cloned().unwrap_or_else(|| match holder.application {
        Some(_) => Expected::Owner(holder.clone()),
        None => Expected::Anyone,
    })
}

/// Whether a grant holds for what `creator` creates under its name. Forgets the expectation.
fn holds(recorded: &mut Expectations, name: &Name, holder: &Owner, creator: &Owner) -> bool {
    let is_expected = match expected(recorded, name, holder) {
        Expected::Anyone => true,
        Expected::Owner(owner) => owner.is_same_as(creator),
        Expected::Nobody => false,
    };
    recorded.remove(name);
    is_expected || holder.is_same_as(creator)
}

/// Repeating a missing name in a `PUT` grants nothing new. Adding one does, and takes an admin.
fn expectations<'a>(
    missing: impl Iterator<Item = &'a Name>,
    before: impl Fn(&Name) -> Option<Expected>,
    holder: &Owner,
) -> Expectations {
    let all = missing.map(|name| (name.clone(), before(name).unwrap_or(Expected::Anyone)));
    all.filter(|(name, it)| *it != expected(&Expectations::new(), name, holder)).collect()
}

/// Sets what `group`, which is about to be stored, expects of its missing topics.
pub fn note_group(catalog: &Catalog, group: &mut Group) {
    let before = |name: &Name| {
        let old =
            catalog.groups.get(&group.name).filter(|it| it.spec.subscription(name).is_some())?;
        Some(expected(&old.missing_topics, name, &old.owner()))
    };
    let topics = group.spec.subscriptions.iter().map(|it| &it.topic);
    let missing = topics.filter(|name| !catalog.topics.contains_key(*name));
    group.missing_topics = expectations(missing, before, &group.owner());
}

/// Sets what `token`, which is about to be stored, expects of its missing topics and groups.
pub fn note_token(catalog: &Catalog, token: &mut Token) {
    let old = catalog.tokens.get(&token.name);
    let before = |name: &Name| {
        let old = old.filter(|old| old.spec.publish.contains(name))?;
        Some(expected(&old.missing_topics, name, &old.owner()))
    };
    let missing = token.spec.publish.iter().filter(|name| !catalog.topics.contains_key(*name));
    token.missing_topics = expectations(missing, before, &token.owner());
    let before = |name: &Name| {
        let old = old.filter(|old| old.spec.consume.contains(name))?;
        Some(expected(&old.missing_groups, name, &old.owner()))
    };
    let missing = token.spec.consume.iter().filter(|name| !catalog.groups.contains_key(*name));
    token.missing_groups = expectations(missing, before, &token.owner());
}

/// Has those that name a deleted object remember its `owner`, if that is known.
pub fn note_deletion(edit: &mut CatalogEdit, kind: Kind, name: &Name, owner: Option<Owner>) {
    let expected = owner.map_or(Expected::Nobody, Expected::Owner);
    for mut group in groups_naming(&edit.catalog, kind, name).into_iter().map(Arc::unwrap_or_clone)
    {
        group.missing_topics.insert(name.clone(), expected.clone());
        edit.put_group(group);
    }
    for mut token in tokens_naming(&edit.catalog, kind, name).into_iter().map(Arc::unwrap_or_clone)
    {
        scope_of(&mut token, kind).1.insert(name.clone(), expected.clone());
        edit.put_token(token);
    }
}

/// A later application of the same name inherits no grant to a deleted application's objects.
pub fn note_deleted_application(edit: &mut CatalogEdit, name: &Name) {
    let is_it = |it: &Expected| matches!(it, Expected::Owner(owner) if owner.application.as_deref() == Some(name.as_str()));
    let forget = |all: &mut Expectations| {
        all.values_mut().filter(|it| is_it(it)).for_each(|it| *it = Expected::Nobody);
    };
    let groups = edit.catalog.groups.values().filter(|it| it.missing_topics.values().any(is_it));
    for mut group in Vec::from_iter(groups.map(|it| Group::clone(it))) {
        forget(&mut group.missing_topics);
        edit.put_group(group);
    }
    let tokens = edit.catalog.tokens.values();
    let tokens =
        tokens.filter(|it| it.missing_topics.values().chain(it.missing_groups.values()).any(is_it));
    for mut token in Vec::from_iter(tokens.map(|it| Token::clone(it))) {
        forget(&mut token.missing_topics);
        forget(&mut token.missing_groups);
        edit.put_token(token);
    }
}

/// Call before `creator` creates an object. Removes the grants of its name that were for another's.
pub fn before_creation(edit: &mut CatalogEdit, kind: Kind, name: &Name, creator: &Owner) {
    for mut group in groups_naming(&edit.catalog, kind, name).into_iter().map(Arc::unwrap_or_clone)
    {
        let holder = group.owner();
        if !holds(&mut group.missing_topics, name, &holder, creator) {
            group.spec.subscriptions.retain(|it| it.topic != *name);
            if !group.broadcasts() {
                group.members.clear();
            }
        }
        edit.put_group(group);
    }
    for mut token in tokens_naming(&edit.catalog, kind, name).into_iter().map(Arc::unwrap_or_clone)
    {
        let holder = token.owner();
        let (names, recorded) = scope_of(&mut token, kind);
        if !holds(recorded, name, &holder, creator) {
            names.retain(|it| it != name);
        }
        edit.put_token(token);
    }
}

/// The application for a topic that a publish creates: the one that the topic had before its
/// deletion, unless a token that may publish to it was meant for another.
pub fn former_application(catalog: &Catalog, topic: &Name) -> Option<String> {
    let groups = groups_naming(catalog, Kind::Topic, topic);
    let groups = groups.iter().map(|it| expected(&it.missing_topics, topic, &it.owner()));
    let tokens = tokens_naming(catalog, Kind::Topic, topic);
    let tokens = tokens.iter().map(|it| expected(&it.missing_topics, topic, &it.owner()));
    let mut applications =
        groups.filter(|it| matches!(it, Expected::Owner(_))).chain(tokens).map(|expected| {
            match expected {
                Expected::Owner(owner) => owner.application,
                Expected::Anyone | Expected::Nobody => None,
            }
        });
    let first = applications.next()?;
    applications.all(|other| other == first).then_some(first)?
}

/// An object that is about to leave an application.
pub struct Move<'a> {
    pub kind: Kind,
    pub name: &'a Name,
    pub from: &'a str,
    /// The groups of the manifests that are being applied.
    pub declared_groups: &'a [Name],
    pub force: bool,
}

impl Move<'_> {
    /// Removes the access that the old application had as the owner. An admin has granted that of
    /// other applications on purpose, and also what a manifest declares.
    pub async fn withdraw_access(&self, tx: &mut Session, edit: &mut CatalogEdit) -> Result<()> {
        let Self { kind, name, .. } = *self;
        let mut groups = groups_naming(&edit.catalog, kind, name);
        groups.retain(|it| {
            self.affects(&it.spec.application, &it.manager)
                && !self.declared_groups.contains(&it.name)
        });
        self.check_loss(&groups)?;
        for mut group in groups.into_iter().map(Arc::unwrap_or_clone) {
            group.spec.subscriptions.retain(|it| it.topic != *name);
            changes::rewire(tx, edit, group, true).await?;
        }
        let mut tokens = tokens_naming(&edit.catalog, kind, name);
        tokens.retain(|it| self.affects(&it.spec.application, &it.manager));
        for mut token in tokens.into_iter().map(Arc::unwrap_or_clone) {
            scope_of(&mut token, kind).0.retain(|it| it != name);
            edit.put_token(token);
        }
        Ok(())
    }

    fn affects(&self, application: &Option<String>, manager: &Option<Manager>) -> bool {
        application.as_deref() == Some(self.from) && manager.as_ref().is_none_or(|it| it.orphaned)
    }

    /// A token that has lost access is told so by its next request, but a group would just fall silent.
    fn check_loss(&self, groups: &[Arc<Group>]) -> Result<(), Problem> {
        if groups.is_empty() || self.force {
            return Ok(());
        }
        let names: Vec<_> = groups.iter().take(NAMED).map(|it| it.name.as_str()).collect();
        let reason = format!(
            "cannot change while groups of {} subscribe, such as {}; move or unsubscribe them first, \
             or add ?force=true to end their subscriptions and discard their messages",
            self.from,
            names.join(", ")
        );
        Err(Problem::of_field(Code::Conflict, Invalid::new("application", reason)))
    }
}
