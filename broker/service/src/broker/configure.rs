//! Creates, changes and deletes topics, groups and tokens.

use std::sync::Arc;

use rowmq_api::{
    Code, Edit, GroupSpec, Invalid, IssuedToken, Kind, Manager, Name, Problem, TokenSpec, TopicSpec,
};
use rowmq_commit::{Result, check_readable, not_found, transact};
use rowmq_store::{Catalog, CatalogEdit, Owner, Session, Token};

use super::{
    Broker, Caller,
    access::{
        grants::{self, Move},
        member_limits::MemberLimits,
    },
    audit, changes,
    ownership::{ExistingObject, manager_of},
    registry::versions,
};

#[derive(Clone, Copy)]
enum Spec<'a> {
    /// A topic's spec, and the groups that the same manifests declare.
    Topic(&'a TopicSpec, &'a [Name]),
    Group(&'a GroupSpec),
    /// A token's spec, and the hash to use if neither the spec nor the stored token has a hash.
    Token(&'a TokenSpec, &'a str),
}

#[derive(Clone, Copy)]
enum Change<'a> {
    Put(Spec<'a>),
    /// Like `Put`, but leaves an existing object unchanged.
    Create(Spec<'a>),
    /// Adds the subscriptions that a group lacks, and creates it if it is missing.
    Subscribe(&'a [Name]),
    Delete(Kind),
    Orphan(Kind),
}

impl Broker {
    pub async fn put_topic(
        &self,
        caller: &Caller,
        name: &Name,
        spec: TopicSpec,
        edit: &Edit,
    ) -> Result<TopicSpec> {
        self.put_topic_with_groups(caller, name, spec, edit, &[]).await
    }

    /// Like `put_topic`, for manifests that also declare `groups`. Those groups stay subscribed if
    /// the topic moves to another application, because the manifests would subscribe them again.
    pub async fn put_topic_with_groups(
        &self,
        caller: &Caller,
        name: &Name,
        spec: TopicSpec,
        edit: &Edit,
        groups: &[Name],
    ) -> Result<TopicSpec> {
        self.channels.check_recipients(spec.alerts.as_ref())?;
        spec.mirror.as_ref().map(|mirror| self.remotes.source(name, mirror)).transpose()?;
        let spec = spec.stored();
        self.change(caller, name, Change::Put(Spec::Topic(&spec, groups)), edit).await?;
        Ok(spec)
    }

    pub async fn put_group(
        &self,
        caller: &Caller,
        name: &Name,
        spec: GroupSpec,
        edit: &Edit,
    ) -> Result<GroupSpec> {
        self.channels.check_recipients(spec.alerts.as_ref())?;
        let spec = spec.stored();
        self.change(caller, name, Change::Put(Spec::Group(&spec)), edit).await?;
        Ok(spec)
    }

    pub async fn put_token(
        &self,
        caller: &Caller,
        name: &Name,
        spec: TokenSpec,
        edit: &Edit,
    ) -> Result<IssuedToken> {
        let secret = TokenSpec::secret(rand::random());
        let hash = TokenSpec::hash(&secret);
        let catalog =
            self.change(caller, name, Change::Put(Spec::Token(&spec, &hash)), edit).await?;
        let spec =
            catalog.tokens.get(name).ok_or_else(|| not_found(Kind::Token, name))?.spec.clone();
        let secret = (spec.sha256 == Some(hash)).then_some(secret);
        Ok(IssuedToken::new(spec, secret))
    }

    pub(super) async fn create_topic(&self, name: &Name, mut spec: TopicSpec) -> Result<()> {
        spec.application = grants::former_application(&self.snapshot().await?.catalog, name);
        self.change_as_broker(name, Change::Create(Spec::Topic(&spec.stored(), &[]))).await
    }

    pub(super) async fn create_group(&self, name: &Name, topics: &[Name]) -> Result<()> {
        let mut topics = topics.to_vec();
        topics.sort_unstable();
        topics.dedup();
        self.change_as_broker(name, Change::Create(Spec::Group(&GroupSpec::new(topics).stored())))
            .await
    }

    /// Subscribes a group to `topics`, and creates the group if it is missing. A group that has a
    /// manager is left unchanged.
    pub(super) async fn subscribe(&self, name: &Name, topics: &[Name]) -> Result<()> {
        self.change_as_broker(name, Change::Subscribe(topics)).await
    }

    pub async fn delete(
        &self,
        caller: &Caller,
        kind: Kind,
        name: &Name,
        edit: &Edit,
    ) -> Result<()> {
        self.change(caller, name, Change::Delete(kind), edit).await.map(drop)
    }

    /// Records that the object's manifest, which `edit` names, has been deleted.
    pub async fn orphan(
        &self,
        caller: &Caller,
        kind: Kind,
        name: &Name,
        edit: &Edit,
    ) -> Result<()> {
        if edit.manager.is_none() {
            return Err(
                Invalid::new("manager", "is missing; name the manifest that is gone").into()
            );
        }
        self.change(caller, name, Change::Orphan(kind), edit).await.map(drop)
    }

    async fn change_as_broker(&self, name: &Name, change: Change<'_>) -> Result<()> {
        self.change(&Caller::Broker, name, change, &Edit::default()).await.map(drop)
    }

    /// Checks and applies a change in one transaction, together with its audit entries. The checks
    /// run under the catalog's lock, so what they have read cannot change before the commit.
    async fn change(
        &self,
        caller: &Caller,
        name: &Name,
        change: Change<'_>,
        options: &Edit,
    ) -> Result<Arc<Catalog>> {
        let _guard = self.catalog_edit_lock.lock().await;
        let catalog = transact!(self.storage, |tx| {
            let mut edit = tx.lock_catalog(self.storage.cached_catalog()).await?;
            // A starting broker applies its manifests before it registers, so the check in
            // `register_broker` has not run yet.
            versions::check_requirements(&edit.catalog)?;
            let before = edit.catalog.clone();
            change.check(
                &MemberLimits { scope: &caller.scope(&before)?, catalog: &before },
                name,
                options,
            )?;
            apply(tx, &mut edit, name, change, options).await?;
            rowmq_alerts::start_counting_failures(tx, &edit, &before).await?;
            let kind = audit::object_of(change.kind());
            audit::save_catalog(tx, edit, &before, caller, kind, name).await
        })
        .await?;
        self.storage.cache_catalog(catalog.clone());
        Ok(catalog)
    }
}

impl Change<'_> {
    fn kind(self) -> Kind {
        match self {
            Self::Put(spec) | Self::Create(spec) => spec.kind(),
            Self::Subscribe(_) => Kind::Group,
            Self::Delete(kind) | Self::Orphan(kind) => kind,
        }
    }

    fn check(self, limits: &MemberLimits, name: &Name, options: &Edit) -> Result<(), Problem> {
        limits.check_change(self.kind(), name, options)?;
        match self {
            Self::Put(Spec::Topic(spec, _)) => limits.check_topic(name, spec),
            Self::Put(Spec::Group(spec)) => limits.check_group(name, spec),
            Self::Put(Spec::Token(spec, _)) => limits.check_token(name, spec),
            _ => limits.scope.check(limits.catalog, self.kind(), name),
        }
    }
}

/// Applies a change if the object's manager allows it. The caller holds the catalog's lock, so two
/// manifests cannot both take the same object.
async fn apply(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    change: Change<'_>,
    options: &Edit,
) -> Result<()> {
    let kind = change.kind();
    if let Some(row) = edit.catalog.unreadable(audit::object_of(kind), name).cloned()
        && matches!(change, Change::Delete(_))
        && (options.force || kind == Kind::Token)
    {
        return changes::unreadable::delete(tx, edit, kind, name, &row).await;
    }
    check_readable(&edit.catalog, audit::object_of(kind), name)?;
    let existing =
        edit.catalog.manager(kind, name).map(|manager| ExistingObject { kind, name, manager });
    let (spec, manager) = match (change, existing) {
        (Change::Create(_), Some(_))
        | (Change::Subscribe(_), Some(ExistingObject { manager: Some(_), .. })) => return Ok(()),
        (Change::Subscribe(topics), _) => return changes::subscribe(tx, edit, name, topics).await,
        (Change::Put(spec) | Change::Create(spec), None) => (spec, manager_of(options)),
        (Change::Put(spec), Some(object)) => {
            let unchanged = spec.is_stored(&edit.catalog, name);
            // A put that changes nothing succeeds, whoever manages the object.
            if unchanged
                && (options.manager.is_none() || object.manager == manager_of(options).as_ref())
            {
                return Ok(());
            }
            (spec, object.after_put(options)?)
        }
        (Change::Delete(_) | Change::Orphan(_), None) => return Err(not_found(kind, name).into()),
        (Change::Orphan(_), Some(object)) => {
            object.check_delete(options)?;
            if let Some(manager) = object.manager.filter(|manager| !manager.orphaned) {
                edit.set_manager(kind, name, Manager::new(&manager.name, true));
            }
            return Ok(());
        }
        (Change::Delete(_), Some(object)) => {
            object.check_delete(options)?;
            return changes::delete(tx, edit, kind, name, options.force).await;
        }
    };
    update_grants(tx, edit, name, spec, manager.as_ref(), options.force).await?;
    match spec {
        Spec::Topic(spec, _) => changes::put_topic(tx, edit, name, spec, manager).await,
        Spec::Group(spec) => changes::put_group(tx, edit, name, spec, manager, options.force).await,
        Spec::Token(spec, new_hash) => Ok(put_token(edit, name, spec.clone(), new_hash, manager)?),
    }
}

/// Removes the grants that must not apply to the object once `spec` is stored.
async fn update_grants(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    spec: Spec<'_>,
    manager: Option<&Manager>,
    force: bool,
) -> Result<()> {
    let (kind, catalog) = (spec.kind(), &edit.catalog);
    let (old, application, declared_groups) = match spec {
        Spec::Topic(spec, groups) => {
            (catalog.topics.get(name).map(|it| it.owner()), &spec.application, groups)
        }
        Spec::Group(spec) => {
            (catalog.groups.get(name).map(|it| it.owner()), &spec.application, &[][..])
        }
        Spec::Token(..) => return Ok(()),
    };
    match old.map(|old| old.application) {
        None => grants::revoke_before_creation(edit, kind, name, &Owner::new(application, manager)),
        Some(Some(from)) if application.as_ref() != Some(&from) => {
            Move { kind, name, from: &from, declared_groups, force }.revoke_grants(tx, edit).await?
        }
        Some(_) => {}
    }
    Ok(())
}

impl Spec<'_> {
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
