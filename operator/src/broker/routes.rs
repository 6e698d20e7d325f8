//! The operator's calls to a broker, generic over topics, groups and tokens.

use std::{collections::HashSet, time::Duration};

use futures::TryFutureExt;
use rowmq_api::{
    Code, GroupSpec, Name, Named, TokenSpec, TopicSpec,
    resource::{GroupResource, TokenResource, TopicResource},
};
use rowmq_client::{Client, Error};

use super::{
    Broker,
    fault::fault_of,
    inventory::{Entries, Inventory},
};
use crate::{
    resources::BrokerResource,
    status::{Fault, Reason},
};

/// The timeout of a whole list, however many pages the server returns.
const LIST_TIMEOUT: Duration = Duration::from_secs(20);

/// How a resource becomes the owner of its name in the broker.
#[derive(Debug, PartialEq, Eq)]
pub enum Ownership {
    /// The name is free, or this resource is or was its manager.
    Own,
    /// The object in the broker has no manager, or is orphaned.
    Adopt,
    /// This other manager owns the name, and has agreed to hand it over.
    TakeFrom(String),
}

impl Broker {
    /// Reads an object and its manager. A name that is free costs only one request.
    pub async fn look_up<S: Routes>(&self, name: &Name) -> Result<Option<Named<S::Stored>>, Fault> {
        let Some(spec) = found(S::get(&self.client, name).await)? else { return Ok(None) };
        let mut entry = Named::new(name.clone(), spec);
        Ok(found(self.client.manager(S::STORED_AS, name).await)?.map(|manager| {
            entry.manager = manager;
            entry
        }))
    }

    /// Reads these topics and groups, and the topics that the groups subscribe to.
    pub async fn inventory(&self, topics: &[Name], groups: &[Name]) -> Result<Inventory, Fault> {
        let groups = self.look_up_all::<GroupResource>(groups.iter().cloned().collect()).await?;
        let subscriptions = groups.values().flat_map(|group| &group.spec.subscriptions);
        let topics = subscriptions.map(|to| &to.topic).chain(topics).cloned().collect();
        Ok(Inventory { topics: self.look_up_all::<TopicResource>(topics).await?, groups })
    }

    async fn look_up_all<S: Routes>(
        &self,
        names: HashSet<Name>,
    ) -> Result<Entries<S::Stored>, Fault> {
        let mut entries = Entries::new();
        for name in names {
            entries.extend(self.look_up::<S>(&name).await?.map(|entry| (name, entry)));
        }
        Ok(entries)
    }

    pub async fn list<S: Routes>(&self) -> Result<Entries<S::Stored>, Fault> {
        let timed_out =
            || Fault::new(Reason::BROKER_UNAVAILABLE, "The broker does not answer in time");
        let listed = tokio::time::timeout(LIST_TIMEOUT, S::list(&self.client)).await;
        let listed = listed.map_err(|_| timed_out())?.map_err(|error| fault_of(&error))?;
        Ok(listed.into_iter().map(|entry| (entry.name.clone(), entry)).collect())
    }

    /// Stores `spec` under `name`. The broker checks the ownership again, in the transaction that
    /// stores `spec`.
    pub async fn put<S: Routes>(
        &self,
        manager: &str,
        ownership: &Ownership,
        name: &Name,
        spec: &S::Stored,
    ) -> Result<(), Fault> {
        // A broker lets a manager adopt only an object that has no live manager, so orphan it
        // first.
        if let Ownership::TakeFrom(giver) = ownership {
            self.orphan::<S>(giver, name).await?;
        }
        let client = self.client.managed_by(manager);
        let client = if *ownership == Ownership::Own { client } else { client.adopting() };
        S::put(&client, name, spec).await.map_err(|error| fault_of(&error))?;
        tracing::info!(%name, manager, "applied to the broker");
        Ok(())
    }

    /// Deletes the object. Does nothing unless `manager` owns the name.
    pub async fn delete<S: Routes>(&self, manager: &str, name: &Name) -> Result<(), Fault> {
        if was_own(S::delete(&self.client.managed_by(manager), name).await)? {
            tracing::info!(%name, manager, "deleted from the broker");
        }
        Ok(())
    }

    /// Marks the object as orphaned. Does nothing unless `manager` owns the name.
    pub async fn orphan<S: Routes>(&self, manager: &str, name: &Name) -> Result<(), Fault> {
        if was_own(self.client.managed_by(manager).orphan(S::STORED_AS, name).await)? {
            tracing::info!(%name, manager, "left in the broker as an orphan");
        }
        Ok(())
    }

    /// Whether both clients reach the same database, even if their URLs differ.
    pub async fn is_same_as(&self, other: &Self) -> Result<bool, Fault> {
        let (ours, theirs) = tokio::try_join!(self.client.brokers(), other.client.brokers())
            .map_err(|error| fault_of(&error))?;
        Ok(ours.is_empty() || ours.iter().any(|one| theirs.iter().any(|other| one.id == other.id)))
    }
}

fn was_own(result: Result<(), Error>) -> Result<bool, Fault> {
    match result {
        Err(Error::Refused(problem)) if problem.code == Code::Managed => Ok(false),
        result => Ok(found(result)?.is_some()),
    }
}

fn found<T>(result: Result<T, Error>) -> Result<Option<T>, Fault> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.is_not_found() => Ok(None),
        Err(error) => Err(fault_of(&error)),
    }
}

/// The future of a call to a broker.
pub trait Call<T>: Future<Output = Result<T, Error>> + Send {}
impl<T, F: Future<Output = Result<T, Error>> + Send> Call<T> for F {}

/// The broker's routes for one kind.
pub trait Routes: BrokerResource {
    fn get(client: &Client, name: &Name) -> impl Call<Self::Stored>;
    fn put(client: &Client, name: &Name, spec: &Self::Stored) -> impl Call<Self::Stored>;
    /// The deletion is forced, because `deletionPolicy: Delete` is the user's consent to lose
    /// messages.
    fn delete(client: &Client, name: &Name) -> impl Call<()>;
    fn list(client: &Client) -> impl Call<Vec<Named<Self::Stored>>>;
}

impl Routes for TopicResource {
    fn get(client: &Client, name: &Name) -> impl Call<TopicSpec> {
        client.get_topic(name)
    }

    fn put(client: &Client, name: &Name, spec: &TopicSpec) -> impl Call<TopicSpec> {
        client.put_topic(name, spec)
    }

    fn delete(client: &Client, name: &Name) -> impl Call<()> {
        client.delete_topic(name, true)
    }

    fn list(client: &Client) -> impl Call<Vec<Named<TopicSpec>>> {
        client.topics()
    }
}

impl Routes for GroupResource {
    fn get(client: &Client, name: &Name) -> impl Call<GroupSpec> {
        client.get_group(name)
    }

    /// Never forced, because an edit of the subscriptions is no consent to lose messages.
    fn put(client: &Client, name: &Name, spec: &GroupSpec) -> impl Call<GroupSpec> {
        client.put_group(name, spec, false)
    }

    fn delete(client: &Client, name: &Name) -> impl Call<()> {
        client.delete_group(name, true)
    }

    fn list(client: &Client) -> impl Call<Vec<Named<GroupSpec>>> {
        client.groups()
    }
}

impl Routes for TokenResource {
    fn get(client: &Client, name: &Name) -> impl Call<TokenSpec> {
        client.get_token(name)
    }

    fn put(client: &Client, name: &Name, spec: &TokenSpec) -> impl Call<TokenSpec> {
        client.put_token(name, spec).map_ok(|issued| issued.spec)
    }

    fn delete(client: &Client, name: &Name) -> impl Call<()> {
        client.delete_token(name)
    }

    fn list(client: &Client) -> impl Call<Vec<Named<TokenSpec>>> {
        client.tokens()
    }
}
