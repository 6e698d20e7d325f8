//! The operator's calls to a broker, the same for topics and groups.

use std::{collections::HashMap, time::Duration};

use rowmq_api::{
    GroupSpec, Name, Named, TopicSpec,
    resource::{GroupResource, TopicResource},
};
use rowmq_client::{Client, Error};

use super::{fault_of, placed::Placed};
use crate::{
    cluster::Broker,
    status::{Fault, Reason},
};

/// For a whole list, however many pages the server offers.
const LIST_DEADLINE: Duration = Duration::from_secs(20);

impl Broker {
    /// Writes only if the broker holds something else.
    pub async fn apply<S: Routes>(&self, name: &Name, spec: &S::Stored) -> Result<(), Fault> {
        if found(S::get(&self.client, name).await)?.as_ref() != Some(spec) {
            S::put(&self.client, name, spec).await.map_err(|error| fault_of(&error))?;
            tracing::info!(%name, "applied to the broker");
        }
        Ok(())
    }

    pub async fn destroy<S: Routes>(&self, name: &Name) -> Result<(), Fault> {
        if found(S::delete(&self.client, name).await)?.is_some() {
            tracing::info!(%name, "deleted from the broker");
        }
        Ok(())
    }

    pub async fn list<S: Routes>(&self) -> Result<HashMap<Name, S::Stored>, Fault> {
        let late = || Fault::new(Reason::BROKER_UNAVAILABLE, "The broker does not answer in time");
        let listed = tokio::time::timeout(LIST_DEADLINE, S::list(&self.client)).await;
        let listed = listed.map_err(|_| late())?.map_err(|error| fault_of(&error))?;
        Ok(listed.into_iter().map(|entry| (entry.name, entry.spec)).collect())
    }
}

fn found<T>(answer: Result<T, Error>) -> Result<Option<T>, Fault> {
    match answer {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.is_not_found() => Ok(None),
        Err(error) => Err(fault_of(&error)),
    }
}

/// An answer on its way.
pub trait Call<T>: Future<Output = Result<T, Error>> + Send {}
impl<T, F: Future<Output = Result<T, Error>> + Send> Call<T> for F {}

/// The four routes of a kind.
pub trait Routes: Placed {
    fn get(client: &Client, name: &Name) -> impl Call<Self::Stored>;
    fn put(client: &Client, name: &Name, spec: &Self::Stored) -> impl Call<Self::Stored>;
    /// Forced: `deletionPolicy: Delete` is the user's consent to losing messages.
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

    /// Never forced: editing a list of subscriptions is no consent to losing messages.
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
