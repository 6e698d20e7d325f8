//! Topics, groups and tokens.

use rowmq_api::{
    Discards, Edit, GroupSpec, Groups, IssuedToken, Kind, Manager, Moved, Name, Named, Object,
    PageQuery, Seek, TokenSpec, Tokens, TopicSpec, Topics, Validate,
};

use super::Handle;
use crate::{
    Result,
    broker::{Right, Terms},
};

impl Handle {
    pub async fn topics(&self, query: &PageQuery) -> Result<Topics> {
        let broker = self.accept(Right::Observe, query).await?;
        Ok(broker.topics(&self.caller, query).await?)
    }

    /// A caller that may publish to the topic may also read its spec.
    pub async fn topic(&self, name: &Name) -> Result<Named<TopicSpec>> {
        let broker = self.allow(Right::ObserveTopic(name)).await?;
        Ok(broker.topic(&self.caller, name).await?)
    }

    pub async fn put_topic(
        &self,
        name: &Name,
        spec: TopicSpec,
        edit: &Edit,
    ) -> Result<Named<TopicSpec>> {
        let broker = self.accept(Right::Operate, edit).await?;
        spec.validate()?;
        Ok(broker.put_topic(&self.caller, name, spec, self.terms(edit), &[]).await?)
    }

    pub async fn groups(&self, query: &PageQuery) -> Result<Groups> {
        let broker = self.accept(Right::Observe, query).await?;
        Ok(broker.groups(&self.caller, query).await?)
    }

    /// A caller that may consume as the group may also read its spec.
    pub async fn group(&self, name: &Name) -> Result<Named<GroupSpec>> {
        let broker = self.allow(Right::ObserveGroup(name)).await?;
        Ok(broker.group(&self.caller, name).await?)
    }

    pub async fn put_group(
        &self,
        name: &Name,
        spec: GroupSpec,
        edit: &Edit,
    ) -> Result<Named<GroupSpec>> {
        let broker = self.accept(Right::Operate, edit).await?;
        spec.validate()?;
        Ok(broker.put_group(&self.caller, name, spec, self.terms(edit)).await?)
    }

    /// Pauses or resumes a group, even a managed one. A resume also clears `paused` in the spec, and
    /// is refused if a manifest has set that.
    pub async fn set_paused(&self, name: &Name, paused: bool) -> Result<Named<GroupSpec>> {
        let broker = self.allow(Right::Operate).await?;
        Ok(broker.set_paused(&self.caller, name, paused, self.terms(&Edit::default())).await?)
    }

    pub async fn tokens(&self, query: &PageQuery) -> Result<Tokens> {
        let broker = self.accept(Right::Operate, query).await?;
        Ok(broker.tokens(&self.caller, query).await?)
    }

    pub async fn token(&self, name: &Name) -> Result<Named<TokenSpec>> {
        let broker = self.allow(Right::Operate).await?;
        Ok(broker.token(&self.caller, name).await?)
    }

    pub async fn put_token(
        &self,
        name: &Name,
        spec: TokenSpec,
        edit: &Edit,
    ) -> Result<Named<IssuedToken>> {
        let broker = self.accept(Right::Operate, edit).await?;
        spec.validate()?;
        Ok(broker.put_token(&self.caller, name, spec, self.terms(edit)).await?)
    }

    /// All the tokens that the caller may see, without paging.
    pub async fn all_tokens(&self) -> Result<Vec<Named<TokenSpec>>> {
        let broker = self.allow(Right::Operate).await?;
        Ok(broker.tokens(&self.caller, &whole_list()).await?.tokens)
    }

    pub async fn delete(&self, kind: Kind, name: &Name, edit: &Edit) -> Result<()> {
        let broker = self.accept(Right::Operate, edit).await?;
        Ok(broker.delete(&self.caller, kind, name, self.terms(edit)).await?)
    }

    /// Counts what deleting the object would discard, and changes nothing. The answer's version and
    /// the total of its figures are what a deletion sends to do no more than that.
    pub async fn discards(&self, kind: Kind, name: &Name) -> Result<Named<Discards>> {
        let broker = self.allow(Right::Operate).await?;
        Ok(broker.discards(&self.caller, kind, name).await?)
    }

    /// The manifest that an object comes from, if any.
    pub async fn manager(&self, kind: Kind, name: &Name) -> Result<Option<Manager>> {
        let broker = self.allow(Right::Observe).await?;
        Ok(broker.manager(&self.caller, kind, name).await?)
    }

    /// Records that the object's manifest, which `edit` names, is gone.
    pub async fn orphan(&self, kind: Kind, name: &Name, edit: &Edit) -> Result<()> {
        let broker = self.accept(Right::Operate, edit).await?;
        Ok(broker.orphan(&self.caller, kind, name, self.terms(edit)).await?)
    }

    /// Moves a group to the start, the end or a time.
    pub async fn seek(&self, group: &Name, seek: Seek) -> Result<Moved> {
        let broker = self.accept(Right::Operate, &seek).await?;
        Ok(broker.seek(&self.caller, group, seek).await?)
    }

    /// Whether an object has this name, in any application. A form checks this before it creates an
    /// object, so that it does not overwrite another.
    pub async fn is_name_taken(&self, kind: Object, name: &Name) -> Result<bool> {
        let is_account = matches!(kind, Object::Application | Object::User);
        let broker =
            self.allow(if is_account { Right::Administer } else { Right::Operate }).await?;
        let catalog = broker.snapshot().await?.catalog;
        Ok(match kind {
            Object::Topic => catalog.topics.contains_key(name),
            Object::Group => catalog.groups.contains_key(name),
            Object::Token => catalog.tokens.contains_key(name),
            Object::Application => catalog.applications.contains_key(name),
            Object::User => catalog.users.contains_key(name),
            _ => false,
        })
    }

    /// Whether the object exists and the caller may change it. This uses the cached catalog, so it
    /// is only for choosing which buttons to show.
    pub fn may_change(&self, kind: Kind, name: &Name) -> bool {
        let catalog = self.broker().storage.cached_catalog();
        let in_scope =
            self.caller.scope(&catalog).and_then(|scope| scope.check(&catalog, kind, name));
        in_scope.is_ok() && catalog.manager(kind, name).is_some()
    }

    fn terms<'a>(&'a self, edit: &'a Edit) -> Terms<'a> {
        Terms { edit, precondition: &self.precondition }
    }
}

/// A query whose page holds the whole list. The catalog is in memory, so the size of the page costs
/// the database nothing.
pub(super) fn whole_list() -> PageQuery {
    PageQuery::new(None, u32::MAX)
}
