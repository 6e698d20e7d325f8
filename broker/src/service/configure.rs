//! Declaring, reading and deleting topics, groups and tokens.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use rowmq_api::{
    Code, Edit, GroupSpec, Groups, Invalid, IssuedToken, Kind, Manager, Name, Named, PageQuery,
    Problem, TokenSpec, Tokens, TopicSpec, Topics,
};
use rowmq_store::{Catalog, CatalogEdit, Session, Token};

use super::{
    Broker, changes,
    ownership::{Owned, manager_of},
};
use crate::{
    alerts,
    failure::{Result, not_found},
    storage::transact,
};

#[derive(Clone, Copy)]
enum Spec<'a> {
    Topic(&'a TopicSpec),
    Group(&'a GroupSpec),
    /// With the hash to use if neither the spec nor the stored token has one.
    Token(&'a TokenSpec, &'a str),
}

#[derive(Clone, Copy)]
enum Change<'a> {
    Put(Spec<'a>),
    /// A put that leaves an existing object as it is.
    Create(Spec<'a>),
    Delete(Kind),
    Orphan(Kind),
}

impl Broker {
    pub async fn put_topic(&self, name: &Name, spec: TopicSpec, edit: &Edit) -> Result<TopicSpec> {
        self.channels.check(spec.alerts.as_ref())?;
        spec.mirror.as_ref().map(|mirror| self.remotes.source(name, mirror)).transpose()?;
        let spec = spec.stored();
        self.change(name, Change::Put(Spec::Topic(&spec)), edit).await?;
        Ok(spec)
    }

    pub async fn put_group(&self, name: &Name, spec: GroupSpec, edit: &Edit) -> Result<GroupSpec> {
        self.channels.check(spec.alerts.as_ref())?;
        let spec = spec.stored();
        self.change(name, Change::Put(Spec::Group(&spec)), edit).await?;
        Ok(spec)
    }

    pub async fn put_token(
        &self,
        name: &Name,
        spec: TokenSpec,
        edit: &Edit,
    ) -> Result<IssuedToken> {
        let secret = TokenSpec::secret(rand::random());
        let hash = TokenSpec::hash(&secret);
        let catalog = self.change(name, Change::Put(Spec::Token(&spec, &hash)), edit).await?;
        let spec =
            catalog.tokens.get(name).ok_or_else(|| not_found(Kind::Token, name))?.spec.clone();
        let secret = (spec.sha256 == Some(hash)).then_some(secret);
        Ok(IssuedToken::new(spec, secret))
    }

    pub(super) async fn create_topic(&self, name: &Name, spec: TopicSpec) -> Result<()> {
        self.change(name, Change::Create(Spec::Topic(&spec.stored())), &Edit::default())
            .await
            .map(drop)
    }

    pub(super) async fn create_group(&self, name: &Name, topics: &[Name]) -> Result<()> {
        let mut topics = topics.to_vec();
        topics.sort_unstable();
        topics.dedup();
        let spec = GroupSpec::new(topics).stored();
        self.change(name, Change::Create(Spec::Group(&spec)), &Edit::default()).await.map(drop)
    }

    pub async fn delete(&self, kind: Kind, name: &Name, edit: &Edit) -> Result<()> {
        self.change(name, Change::Delete(kind), edit).await.map(drop)
    }

    /// Notes that the manifest which `edit` names is gone.
    pub async fn orphan(&self, kind: Kind, name: &Name, edit: &Edit) -> Result<()> {
        if edit.manager.is_none() {
            return Err(
                Invalid::new("manager", "is missing; name the manifest that is gone").into()
            );
        }
        self.change(name, Change::Orphan(kind), edit).await.map(drop)
    }

    pub async fn manager(&self, kind: Kind, name: &Name) -> Result<Option<Manager>> {
        let catalog = self.snapshot().await?.catalog;
        Ok(catalog.manager(kind, name).ok_or_else(|| not_found(kind, name))?.cloned())
    }

    pub async fn topics(&self, query: &PageQuery) -> Result<Topics> {
        let (mut list, catalog) = (Topics::default(), self.snapshot().await?.catalog);
        (list.topics, list.next) = page(&catalog.topics, query, |it| (&it.spec, &it.manager));
        Ok(list)
    }

    pub async fn groups(&self, query: &PageQuery) -> Result<Groups> {
        let (mut list, catalog) = (Groups::default(), self.snapshot().await?.catalog);
        (list.groups, list.next) = page(&catalog.groups, query, |it| (&it.spec, &it.manager));
        Ok(list)
    }

    pub async fn tokens(&self, query: &PageQuery) -> Result<Tokens> {
        let (mut list, catalog) = (Tokens::default(), self.snapshot().await?.catalog);
        (list.tokens, list.next) = page(&catalog.tokens, query, |it| (&it.spec, &it.manager));
        Ok(list)
    }

    async fn change(&self, name: &Name, change: Change<'_>, asked: &Edit) -> Result<Arc<Catalog>> {
        let _turn = self.editing.lock().await;
        let catalog = transact!(self.storage, |tx| {
            let mut edit = tx.edit_catalog(self.storage.cached_catalog()).await?;
            let counted = alerts::counted(&edit.catalog);
            apply(tx, &mut edit, name, change, asked).await?;
            alerts::start_counting(tx, &edit.catalog, &counted).await?;
            Ok(tx.save_catalog(edit).await?)
        })
        .await?;
        self.storage.cache_catalog(catalog.clone());
        Ok(catalog)
    }
}

/// Ownership is checked under the catalog's lock, so two claimants cannot both pass.
async fn apply(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    name: &Name,
    change: Change<'_>,
    asked: &Edit,
) -> Result<()> {
    let kind = match change {
        Change::Put(spec) | Change::Create(spec) => spec.kind(),
        Change::Delete(kind) | Change::Orphan(kind) => kind,
    };
    let existing = edit.catalog.manager(kind, name).map(|manager| Owned { kind, name, manager });
    let (spec, manager) = match (change, existing) {
        (Change::Create(_), Some(_)) => return Ok(()),
        (Change::Put(spec) | Change::Create(spec), None) => (spec, manager_of(asked)),
        (Change::Put(spec), Some(owned)) => {
            let unchanged = spec.is_stored(&edit.catalog, name);
            // Anyone may say what is so already.
            if unchanged && (asked.manager.is_none() || owned.manager == manager_of(asked).as_ref())
            {
                return Ok(());
            }
            (spec, owned.after_put(asked)?)
        }
        (Change::Delete(_) | Change::Orphan(_), None) => return Err(not_found(kind, name).into()),
        (Change::Orphan(_), Some(owned)) => {
            owned.check_delete(asked)?;
            if let Some(manager) = owned.manager.filter(|manager| !manager.orphaned) {
                edit.set_manager(kind, name, Manager::new(&manager.name, true));
            }
            return Ok(());
        }
        (Change::Delete(_), Some(owned)) => {
            owned.check_delete(asked)?;
            return changes::delete(tx, edit, kind, name, asked.force).await;
        }
    };
    match spec {
        Spec::Topic(spec) => changes::put_topic(tx, edit, name, spec, manager).await,
        Spec::Group(spec) => changes::put_group(tx, edit, name, spec, manager, asked.force).await,
        Spec::Token(spec, new_hash) => Ok(put_token(edit, name, spec.clone(), new_hash, manager)?),
    }
}

impl Spec<'_> {
    fn kind(self) -> Kind {
        match self {
            Self::Topic(_) => Kind::Topic,
            Self::Group(_) => Kind::Group,
            Self::Token(..) => Kind::Token,
        }
    }

    fn is_stored(self, catalog: &Catalog, name: &Name) -> bool {
        match self {
            Self::Topic(spec) => catalog.topics.get(name).is_some_and(|old| old.spec == *spec),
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
    let kept = old.as_ref().and_then(|old| old.spec.sha256.as_deref());
    let hash = spec.sha256.get_or_insert_with(|| kept.unwrap_or(new_hash).to_owned());
    if edit.catalog.token_with_hash(hash).is_some_and(|other| other.name != *name) {
        let fault = Invalid::new("sha256", "belongs to another token; give each its own secret");
        return Err(Problem::of_field(Code::Conflict, fault));
    }
    let id = old.map_or_else(|| edit.new_id(), |old| old.id);
    edit.put_token(Token { id, revision: 0, name: name.clone(), spec, manager });
    Ok(())
}

fn page<T, Spec: Clone>(
    all: &BTreeMap<Name, T>,
    query: &PageQuery,
    parts: impl Fn(&T) -> (&Spec, &Option<Manager>),
) -> (Vec<Named<Spec>>, Option<String>) {
    let after = query.cursor.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
    let mut rest = all.range::<str, _>((after, Bound::Unbounded));
    let entry = |(name, object): (&Name, &T)| {
        let (spec, manager) = parts(object);
        let mut entry = Named::new(name.clone(), spec.clone());
        entry.manager.clone_from(manager);
        entry
    };
    let page: Vec<_> = rest.by_ref().take(query.limit as usize).map(entry).collect();
    let next = rest.next().and(page.last()).map(|last| last.name.to_string());
    (page, next)
}
