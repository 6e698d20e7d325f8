//! Creates, changes and deletes topics, groups and tokens, each in one transaction.

mod change;
mod pause;

use std::sync::Arc;

use rowmq_api::{
    Discards, Edit, GroupSpec, Invalid, IssuedToken, Kind, Name, Named, Precondition, TokenSpec,
    TopicSpec,
};
use rowmq_commit::{Result, not_found, transact};
use rowmq_store::{Catalog, Editable};

use self::change::{Change, Spec};
use super::{
    Broker, Caller,
    access::{member_limits::MemberLimits, read_only},
    audit::{self, Subject},
    changes::loss::Loss,
    registry::versions,
};

/// What a change may do, and the state in which it expects its object.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    pub edit: &'a Edit,
    pub precondition: &'a Precondition,
}

impl<'a> From<&'a Edit> for Terms<'a> {
    fn from(edit: &'a Edit) -> Self {
        Self { edit, precondition: &Precondition::None }
    }
}

impl Broker {
    /// `groups` are the groups that the same manifests declare. They stay subscribed if the topic
    /// moves to another application, because the manifests would subscribe them again.
    pub async fn put_topic(
        &self,
        caller: &Caller,
        name: &Name,
        spec: TopicSpec,
        terms: Terms<'_>,
        groups: &[Name],
    ) -> Result<Named<TopicSpec>> {
        self.channels.check_recipients(spec.alerts.as_ref())?;
        spec.mirror.as_ref().map(|mirror| self.remotes.source(name, mirror)).transpose()?;
        let spec = spec.stored();
        let catalog =
            self.change(caller, name, Change::Put(Spec::Topic(&spec, groups)), terms).await?;
        Ok(catalog.topics.get(name).ok_or_else(|| not_found(Kind::Topic, name))?.named())
    }

    pub async fn put_group(
        &self,
        caller: &Caller,
        name: &Name,
        spec: GroupSpec,
        terms: Terms<'_>,
    ) -> Result<Named<GroupSpec>> {
        self.channels.check_recipients(spec.alerts.as_ref())?;
        self.change_group(caller, name, Change::Put(Spec::Group(&spec.stored())), terms).await
    }

    pub async fn set_paused(
        &self,
        caller: &Caller,
        name: &Name,
        paused: bool,
        terms: Terms<'_>,
    ) -> Result<Named<GroupSpec>> {
        let change = if paused { Change::Pause } else { Change::Resume };
        self.change_group(caller, name, change, terms).await
    }

    pub async fn put_token(
        &self,
        caller: &Caller,
        name: &Name,
        spec: TokenSpec,
        terms: Terms<'_>,
    ) -> Result<Named<IssuedToken>> {
        let secret = TokenSpec::secret(rand::random());
        let hash = TokenSpec::hash(&secret);
        let catalog =
            self.change(caller, name, Change::Put(Spec::Token(&spec, &hash)), terms).await?;
        let token = catalog.tokens.get(name).ok_or_else(|| not_found(Kind::Token, name))?.named();
        let secret = (token.spec.sha256 == Some(hash)).then_some(secret);
        let mut issued = Named::new(token.name, IssuedToken::new(token.spec, secret));
        (issued.manager, issued.version) = (token.manager, token.version);
        Ok(issued)
    }

    pub(super) async fn create_topic(&self, name: &Name) -> Result<()> {
        self.change_as_broker(name, Change::CreateTopic).await
    }

    pub(super) async fn create_group(&self, name: &Name, topics: &[Name]) -> Result<()> {
        let mut topics = topics.to_vec();
        topics.sort_unstable();
        topics.dedup();
        self.change_as_broker(name, Change::CreateGroup(&topics)).await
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
        terms: Terms<'_>,
    ) -> Result<()> {
        self.change(caller, name, Change::Delete(kind), terms).await.map(drop)
    }

    /// Counts what deleting the object would discard. It takes no lock.
    pub async fn discards(
        &self,
        caller: &Caller,
        kind: Kind,
        name: &Name,
    ) -> Result<Named<Discards>> {
        let (mut session, snapshot) = self.storage.read().await?;
        let (catalog, scope) = (&snapshot.catalog, caller.scope(&snapshot.catalog)?);
        scope.check(catalog, kind, name)?;
        let loss = match kind {
            Kind::Topic => Loss::of_topic(&mut session, catalog, snapshot.topic(name)?).await?,
            Kind::Group => Loss::of_group(&mut session, snapshot.group(name)?).await?,
            Kind::Token => snapshot.token(name).map(|_| Loss::default())?,
        };
        let mut counted = Named::new(name.clone(), loss.shown_to(&scope, catalog));
        counted.manager = catalog.manager(kind, name).flatten().cloned();
        counted.version = catalog.version(audit::object_of(kind), name);
        Ok(counted)
    }

    /// Records that the object's manifest, which `terms` name, has been deleted.
    pub async fn orphan(
        &self,
        caller: &Caller,
        kind: Kind,
        name: &Name,
        terms: Terms<'_>,
    ) -> Result<()> {
        if terms.edit.manager.is_none() {
            return Err(
                Invalid::new("manager", "is missing; name the manifest that is gone").into()
            );
        }
        self.change(caller, name, Change::Orphan(kind), terms).await.map(drop)
    }

    async fn change_as_broker(&self, name: &Name, change: Change<'_>) -> Result<()> {
        self.change(&Caller::Broker, name, change, (&Edit::default()).into()).await.map(drop)
    }

    /// Returns the group as this change has left it.
    async fn change_group(
        &self,
        caller: &Caller,
        name: &Name,
        change: Change<'_>,
        terms: Terms<'_>,
    ) -> Result<Named<GroupSpec>> {
        let catalog = self.change(caller, name, change, terms).await?;
        Ok(catalog.groups.get(name).ok_or_else(|| not_found(Kind::Group, name))?.named())
    }

    /// Checks and applies a change in one transaction, together with its audit entries. The checks
    /// run under the catalog's lock, so what they have read cannot change before the commit.
    async fn change(
        &self,
        caller: &Caller,
        name: &Name,
        change: Change<'_>,
        Terms { edit: options, precondition }: Terms<'_>,
    ) -> Result<Arc<Catalog>> {
        let _guard = self.catalog_edit_lock.lock().await;
        let catalog = transact!(self.storage, |tx| {
            let mut edit = tx.lock_catalog(self.storage.cached_catalog()).await?;
            // A starting broker applies its manifests before it registers, so the check in
            // `register_broker` has not run yet.
            versions::check_requirements(&edit.catalog)?;
            let (before, scope) = (edit.catalog.clone(), caller.scope(&edit.catalog)?);
            change.check(&MemberLimits { scope: &scope, catalog: &before }, name, options)?;
            let kind = audit::object_of(change.kind());
            precondition.check(format!("{} {name}", change.kind()), before.version(kind, name))?;
            // What is lost is known only once its rows are locked. A refusal rolls the change back.
            let loss = change.apply(tx, &mut edit, name, options).await?;
            loss.check(options, &scope, &before)?;
            read_only::require_feature(tx, &mut edit, kind, name).await?;
            pause::admit_older_brokers(&mut edit, &before, name);
            rowmq_alerts::start_counting_failures(tx, &edit, &before).await?;
            let subject = Subject { kind, name, discarded: loss.messages() };
            audit::save_catalog(tx, edit, &before, caller, subject).await
        })
        .await?;
        self.storage.cache_catalog(catalog.clone());
        Ok(catalog)
    }
}
