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
        caller.check(&snapshot.catalog, Right::ObserveTopic(name))?;
        Ok(snapshot.topic(name)?.named())
    }

    pub async fn group(&self, caller: &Caller, name: &Name) -> Result<Named<GroupSpec>> {
        let snapshot = self.snapshot().await?;
        caller.check(&snapshot.catalog, Right::ObserveGroup(name))?;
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
        let (catalog, scope) = self.catalog_and_read_scope(caller).await?;
        let scope = if kind == Kind::Token { caller.scope(&catalog)? } else { scope };
        scope.check(&catalog, kind, name)?;
        Ok(catalog
            .manager(kind, name)
            .ok_or_else(|| missing_object(&catalog, object_of(kind), name))?
            .cloned())
    }

    pub async fn topics(&self, caller: &Caller, query: &PageQuery) -> Result<Topics> {
        let (mut list, (catalog, scope)) =
            (Topics::default(), self.catalog_and_read_scope(caller).await?);
        (list.topics, list.next) =
            page(&catalog.topics, query, |it| scope.includes(&it.spec.application));
        Ok(list)
    }

    pub async fn groups(&self, caller: &Caller, query: &PageQuery) -> Result<Groups> {
        let (mut list, (catalog, scope)) =
            (Groups::default(), self.catalog_and_read_scope(caller).await?);
        (list.groups, list.next) =
            page(&catalog.groups, query, |it| scope.includes(&it.spec.application));
        Ok(list)
    }

    pub async fn tokens(&self, caller: &Caller, query: &PageQuery) -> Result<Tokens> {
        let (mut list, catalog) = (Tokens::default(), self.snapshot().await?.catalog);
        let scope = caller.scope(&catalog)?;
        (list.tokens, list.next) =
            page(&catalog.tokens, query, |it| scope.includes(&it.spec.application));
        Ok(list)
    }

    pub async fn applications(&self, caller: &Caller, query: &PageQuery) -> Result<Applications> {
        let (mut list, (catalog, scope)) =
            (Applications::default(), self.catalog_and_read_scope(caller).await?);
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

    /// Reads the current catalog, and what the caller may observe in it.
    pub(super) async fn catalog_and_read_scope(
        &self,
        caller: &Caller,
    ) -> Result<(Arc<Catalog>, Scope)> {
        let catalog = self.snapshot().await?.catalog;
        let scope = caller.read_scope(&catalog)?;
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
