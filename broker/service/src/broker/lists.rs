//! Reads the objects of the catalog that the caller may see.

use std::sync::Arc;

use rowmq_api::{
    Applications, GroupSpec, Groups, Kind, Manager, Name, Named, PageQuery, TokenSpec, Tokens,
    TopicSpec, Topics, Users,
};
use rowmq_commit::{Result, missing_object};
use rowmq_store::{Catalog, Editable, Objects};

use super::{Broker, Caller, Right, Scope, audit::object_of};

impl Broker {
    pub async fn topic(&self, caller: &Caller, name: &Name) -> Result<Named<TopicSpec>> {
        let snapshot = self.snapshot().await?;
        caller.check(&snapshot.catalog, Right::Publish(name))?;
        Ok(snapshot.topic(name)?.named())
    }

    pub async fn group(&self, caller: &Caller, name: &Name) -> Result<Named<GroupSpec>> {
        let snapshot = self.snapshot().await?;
        caller.check(&snapshot.catalog, Right::Consume(name))?;
        Ok(snapshot.group(name)?.named())
    }

    pub async fn token(&self, caller: &Caller, name: &Name) -> Result<Named<TokenSpec>> {
        let snapshot = self.snapshot().await?;
        caller.scope(&snapshot.catalog)?.check(&snapshot.catalog, Kind::Token, name)?;
        Ok(snapshot.token(name)?.named())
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
        (list.topics, list.next) =
            page(&catalog.topics, query, |it| scope.includes(&it.spec.application));
        Ok(list)
    }

    pub async fn groups(&self, caller: &Caller, query: &PageQuery) -> Result<Groups> {
        let (mut list, (catalog, scope)) =
            (Groups::default(), self.catalog_and_scope(caller).await?);
        (list.groups, list.next) =
            page(&catalog.groups, query, |it| scope.includes(&it.spec.application));
        Ok(list)
    }

    pub async fn tokens(&self, caller: &Caller, query: &PageQuery) -> Result<Tokens> {
        let (mut list, (catalog, scope)) =
            (Tokens::default(), self.catalog_and_scope(caller).await?);
        (list.tokens, list.next) =
            page(&catalog.tokens, query, |it| scope.includes(&it.spec.application));
        Ok(list)
    }

    pub async fn applications(&self, caller: &Caller, query: &PageQuery) -> Result<Applications> {
        let (mut list, (catalog, scope)) =
            (Applications::default(), self.catalog_and_scope(caller).await?);
        (list.applications, list.next) =
            page(&catalog.applications, query, |it| scope.includes(&Some(it.name.to_string())));
        Ok(list)
    }

    pub async fn users(&self, caller: &Caller, query: &PageQuery) -> Result<Users> {
        let (mut list, catalog) = (Users::default(), self.snapshot().await?.catalog);
        caller.check(&catalog, Right::Administer)?;
        (list.users, list.next) = page(&catalog.users, query, |_| true);
        Ok(list)
    }

    /// Reads the current catalog, and the caller's scope in it.
    pub(super) async fn catalog_and_scope(&self, caller: &Caller) -> Result<(Arc<Catalog>, Scope)> {
        let catalog = self.snapshot().await?.catalog;
        let scope = caller.scope(&catalog)?;
        Ok((catalog, scope))
    }
}

/// One page of the objects in `all` that are to be listed, and the cursor of the next page.
fn page<T: Editable>(
    all: &Objects<T>,
    query: &PageQuery,
    is_listed: impl Fn(&T) -> bool,
) -> (Vec<Named<T::Spec>>, Option<String>) {
    let after = query.cursor.as_deref().unwrap_or_default();
    let mut rest = all.after(after).map(|(_, object)| object).filter(|it| is_listed(it));
    let page: Vec<_> = rest.by_ref().take(query.limit as usize).map(|it| it.named()).collect();
    let next = rest.next().and(page.last()).map(|last| last.name.to_string());
    (page, next)
}
