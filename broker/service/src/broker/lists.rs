//! Reads the objects of the catalog that the caller may see.

use std::sync::Arc;

use rowmq_api::{
    Applications, GroupSpec, Groups, Kind, Manager, Name, Named, PageQuery, TokenSpec, Tokens,
    TopicSpec, Topics, Users,
};
use rowmq_commit::{Result, missing_object};
use rowmq_store::{Catalog, Objects};

use super::{Broker, Caller, Right, Scope, audit::object_of};

impl Broker {
    pub async fn topic(&self, caller: &Caller, name: &Name) -> Result<Named<TopicSpec>> {
        let snapshot = self.snapshot().await?;
        caller.check(&snapshot.catalog, Right::Publish(name))?;
        let topic = snapshot.topic(name)?;
        Ok(named(name, &topic.spec, &topic.manager))
    }

    pub async fn group(&self, caller: &Caller, name: &Name) -> Result<Named<GroupSpec>> {
        let snapshot = self.snapshot().await?;
        caller.check(&snapshot.catalog, Right::Consume(name))?;
        let group = snapshot.group(name)?;
        Ok(named(name, &group.spec, &group.manager))
    }

    pub async fn token(&self, caller: &Caller, name: &Name) -> Result<Named<TokenSpec>> {
        let snapshot = self.snapshot().await?;
        caller.scope(&snapshot.catalog)?.check(&snapshot.catalog, Kind::Token, name)?;
        let token = snapshot.token(name)?;
        Ok(named(name, &token.spec, &token.manager))
    }

    pub async fn manager(
        &self,
        caller: &Caller,
        kind: Kind,
        name: &Name,
    ) -> Result<Option<Manager>> {
        let (catalog, scope) = self.catalog_and_scope(caller).await?;
        scope.check(&catalog, kind, name)?;
        Ok(catalog
            .manager(kind, name)
            .ok_or_else(|| missing_object(&catalog, object_of(kind), name))?
            .cloned())
    }

    pub async fn topics(&self, caller: &Caller, query: &PageQuery) -> Result<Topics> {
        let (mut list, (catalog, scope)) =
            (Topics::default(), self.catalog_and_scope(caller).await?);
        (list.topics, list.next) = page(&catalog.topics, query, |it| {
            scope.includes(&it.spec.application).then_some((&it.spec, &it.manager))
        });
        Ok(list)
    }

    pub async fn groups(&self, caller: &Caller, query: &PageQuery) -> Result<Groups> {
        let (mut list, (catalog, scope)) =
            (Groups::default(), self.catalog_and_scope(caller).await?);
        (list.groups, list.next) = page(&catalog.groups, query, |it| {
            scope.includes(&it.spec.application).then_some((&it.spec, &it.manager))
        });
        Ok(list)
    }

    pub async fn tokens(&self, caller: &Caller, query: &PageQuery) -> Result<Tokens> {
        let (mut list, (catalog, scope)) =
            (Tokens::default(), self.catalog_and_scope(caller).await?);
        (list.tokens, list.next) = page(&catalog.tokens, query, |it| {
            scope.includes(&it.spec.application).then_some((&it.spec, &it.manager))
        });
        Ok(list)
    }

    pub async fn applications(&self, caller: &Caller, query: &PageQuery) -> Result<Applications> {
        let (mut list, (catalog, scope)) =
            (Applications::default(), self.catalog_and_scope(caller).await?);
        (list.applications, list.next) = page(&catalog.applications, query, |it| {
            scope.includes(&Some(it.name.to_string())).then_some((&it.spec, &None))
        });
        Ok(list)
    }

    pub async fn users(&self, caller: &Caller, query: &PageQuery) -> Result<Users> {
        let (mut list, catalog) = (Users::default(), self.snapshot().await?.catalog);
        caller.check(&catalog, Right::Administer)?;
        (list.users, list.next) = page(&catalog.users, query, |it| Some((&it.spec, &None)));
        Ok(list)
    }

    /// Reads the current catalog, and the caller's scope in it.
    pub(super) async fn catalog_and_scope(&self, caller: &Caller) -> Result<(Arc<Catalog>, Scope)> {
        let catalog = self.snapshot().await?.catalog;
        let scope = caller.scope(&catalog)?;
        Ok((catalog, scope))
    }
}

pub(super) fn named<Spec: Clone>(
    name: &Name,
    spec: &Spec,
    manager: &Option<Manager>,
) -> Named<Spec> {
    let mut entry = Named::new(name.clone(), spec.clone());
    entry.manager.clone_from(manager);
    entry
}

/// One page of `all`, and the cursor of the next page. `parts` returns an object's spec and
/// manager, or `None` to leave the object out.
fn page<T, Spec: Clone>(
    all: &Objects<T>,
    query: &PageQuery,
    parts: impl Fn(&T) -> Option<(&Spec, &Option<Manager>)>,
) -> (Vec<Named<Spec>>, Option<String>) {
    let after = query.cursor.as_deref().unwrap_or_default();
    let entry = |(name, object): (&Name, &Arc<T>)| {
        let (spec, manager) = parts(object)?;
        Some(named(name, spec, manager))
    };
    let mut rest = all.after(after).filter_map(entry);
    let page: Vec<_> = rest.by_ref().take(query.limit as usize).collect();
    let next = rest.next().and(page.last()).map(|last| last.name.to_string());
    (page, next)
}
