//! The kinds of change, and what each does to an object that exists, is managed or is missing.

use rowmq_api::{
    Code, Edit, GroupSpec, Invalid, Kind, Manager, Name, Problem, TokenSpec, TopicSpec,
};
use rowmq_commit::{Result, check_readable, not_found};
use rowmq_store::{Catalog, CatalogEdit, Owner, Session, Token};

use super::pause;
use crate::broker::{
    access::{
        grants::{self, Move},
        member_limits::MemberLimits,
    },
    audit,
    changes::{self, former_owner, loss::Loss},
    ownership::{ExistingObject, manager_of},
};

#[derive(Clone, Copy)]
pub(super) enum Spec<'a> {
    /// A topic's spec, and the groups that the same manifests declare.
    Topic(&'a TopicSpec, &'a [Name]),
    Group(&'a GroupSpec),
    /// A token's spec, and the hash to use if neither the spec nor the stored token has a hash.
    Token(&'a TokenSpec, &'a str),
}

#[derive(Clone, Copy)]
pub(super) enum Change<'a> {
    Put(Spec<'a>),
    /// Creates a missing topic with the default spec.
    CreateTopic,
    /// Creates a missing group on these topics.
    CreateGroup(&'a [Name]),
    /// Adds the subscriptions that a group lacks, and creates it if it is missing.
    Subscribe(&'a [Name]),
    Pause,
    Resume,
    Delete(Kind),
    Orphan(Kind),
}

impl Change<'_> {
    pub fn kind(self) -> Kind {
        match self {
            Self::Put(spec) => spec.kind(),
            Self::CreateTopic => Kind::Topic,
            Self::CreateGroup(_) | Self::Subscribe(_) | Self::Pause | Self::Resume => Kind::Group,
            Self::Delete(kind) | Self::Orphan(kind) => kind,
        }
    }

    pub fn check(self, limits: &MemberLimits, name: &Name, options: &Edit) -> Result<(), Problem> {
        limits.check_change(self.kind(), name, options)?;
        match self {
            Self::Put(Spec::Topic(spec, _)) => limits.check_topic(name, spec),
            Self::Put(Spec::Group(spec)) => limits.check_group(name, spec),
            Self::Put(Spec::Token(spec, _)) => limits.check_token(name, spec),
            _ => limits.scope.check(limits.catalog, self.kind(), name),
        }
    }

    /// Applies the change if the object's manager allows it. The caller holds the catalog's lock,
    /// so two manifests cannot both take the same object.
    pub async fn apply(
        self,
        tx: &mut Session,
        edit: &mut CatalogEdit,
        name: &Name,
        options: &Edit,
    ) -> Result<Loss> {
        let kind = self.kind();
        if let Some(row) = edit.catalog.unreadable(audit::object_of(kind), name).cloned()
            && matches!(self, Self::Delete(_))
            && (options.force || kind == Kind::Token)
        {
            return changes::unreadable::delete(tx, edit, kind, name, &row).await;
        }
        check_readable(&edit.catalog, audit::object_of(kind), name)?;
        let Some(manager) = edit.catalog.manager(kind, name).map(|it| it.cloned()) else {
            return self.create(tx, edit, name, manager_of(options)).await;
        };
        let object = ExistingObject { kind, name, manager: manager.as_ref() };
        match self {
            Self::Put(spec) => {
                // A put that changes nothing succeeds, whoever manages the object.
                let keeps_manager = options.manager.is_none() || manager == manager_of(options);
                if !(keeps_manager && spec.is_stored(&edit.catalog, name)) {
                    return spec.put(tx, edit, name, object.after_put(options)?).await;
                }
            }
            Self::Delete(_) => {
                object.check_delete(options)?;
                return changes::delete(tx, edit, kind, name).await;
            }
            Self::Orphan(_) => {
                object.check_delete(options)?;
                if let Some(manager) = manager.filter(|manager| !manager.orphaned) {
                    edit.set_manager(kind, name, Manager::new(&manager.name, true));
                }
            }
            Self::Subscribe(topics) if manager.is_none() => {
                changes::subscribe(tx, edit, name, topics).await?;
            }
            Self::Pause => pause::pause(tx, edit, name).await?,
            Self::Resume => pause::resume(edit, name)?,
            Self::Subscribe(_) | Self::CreateTopic | Self::CreateGroup(_) => {}
        }
        Ok(Loss::default())
    }

    /// Applies the change to a name that no object has.
    async fn create(
        self,
        tx: &mut Session,
        edit: &mut CatalogEdit,
        name: &Name,
        manager: Option<Manager>,
    ) -> Result<Loss> {
        match self {
            Self::Put(spec) => spec.put(tx, edit, name, manager).await,
            Self::CreateTopic => {
                let mut spec = TopicSpec::default().stored();
                spec.application = former_owner::of_topic(&edit.catalog, name);
                Spec::Topic(&spec, &[]).put(tx, edit, name, manager).await
            }
            Self::CreateGroup(topics) | Self::Subscribe(topics) => {
                let mut spec = GroupSpec::new([]).stored();
                changes::add_subscriptions(&mut spec, topics)?;
                spec.application = former_owner::of_group(&edit.catalog, name, topics);
                Spec::Group(&spec).put(tx, edit, name, manager).await
            }
            Self::Pause | Self::Resume | Self::Delete(_) | Self::Orphan(_) => {
                Err(not_found(self.kind(), name).into())
            }
        }
    }
}

impl Spec<'_> {
    /// Stores the spec, and removes the grants that must not apply to the object from then on.
    async fn put(
        self,
        tx: &mut Session,
        edit: &mut CatalogEdit,
        name: &Name,
        manager: Option<Manager>,
    ) -> Result<Loss> {
        let mut loss = self.update_grants(tx, edit, name, manager.as_ref()).await?;
        match self {
            Self::Topic(spec, _) => changes::put_topic(tx, edit, name, spec, manager).await?,
            Self::Group(spec) => loss.add(changes::put_group(tx, edit, name, spec, manager).await?),
            Self::Token(spec, hash) => put_token(edit, name, spec.clone(), hash, manager)?,
        }
        Ok(loss)
    }

    async fn update_grants(
        self,
        tx: &mut Session,
        edit: &mut CatalogEdit,
        name: &Name,
        manager: Option<&Manager>,
    ) -> Result<Loss> {
        let (kind, catalog) = (self.kind(), &edit.catalog);
        let (old, application, declared_groups) = match self {
            Self::Topic(spec, groups) => {
                (catalog.topics.get(name).map(|it| it.owner()), &spec.application, groups)
            }
            Self::Group(spec) => {
                (catalog.groups.get(name).map(|it| it.owner()), &spec.application, &[][..])
            }
            Self::Token(..) => return Ok(Loss::default()),
        };
        match old.map(|old| old.application) {
            None => {
                grants::revoke_before_creation(edit, kind, name, &Owner::new(application, manager));
                Ok(Loss::default())
            }
            Some(Some(from)) if application.as_ref() != Some(&from) => {
                Move { kind, name, from: &from, declared_groups }.revoke_grants(tx, edit).await
            }
            Some(_) => Ok(Loss::default()),
        }
    }

    fn kind(self) -> Kind {
        match self {
            Self::Topic(..) => Kind::Topic,
            Self::Group(_) => Kind::Group,
            Self::Token(..) => Kind::Token,
        }
    }

    fn is_stored(self, catalog: &Catalog, name: &Name) -> bool {
        match self {
            Self::Topic(spec, _) => catalog.topics.get(name).is_some_and(|old| old.spec == *spec),
            Self::Group(spec) => catalog.groups.get(name).is_some_and(|old| old.spec == *spec),
            Self::Token(spec, _) => catalog.tokens.get(name).is_some_and(|old| old.spec == *spec),
        }
    }
}

fn put_token(
    edit: &mut CatalogEdit,
    name: &Name,
    mut spec: TokenSpec,
    new_hash: &str,
    manager: Option<Manager>,
) -> Result<(), Problem> {
    let old = edit.catalog.tokens.get(name).cloned();
    let stored_hash = old.as_ref().and_then(|old| old.spec.sha256.as_deref());
    let hash = spec.sha256.get_or_insert_with(|| stored_hash.unwrap_or(new_hash).to_owned());
    if edit.catalog.token_with_hash(hash).is_some_and(|other| other.name != *name) {
        let fault = Invalid::new("sha256", "belongs to another token; give each its own secret");
        return Err(Problem::of_field(Code::Conflict, fault));
    }
    let id = old.map_or_else(|| edit.new_id(), |old| old.id);
    let (name, (missing_topics, missing_groups)) = (name.clone(), Default::default());
    let mut token = Token { id, revision: 0, name, spec, manager, missing_topics, missing_groups };
    grants::set_token_expectations(&edit.catalog, &mut token);
    edit.put_token(token);
    Ok(())
}
