//! Reading an object with its version, and changing it only while it has that version.

use reqwest::Method;
use rowmq_api::{
    ApplicationSpec, Code, Discards, GroupSpec, Kind, Precondition, Problem, TokenSpec, TopicSpec,
    UserSpec, Version,
};
use serde::de::DeserializeOwned;

use crate::{
    Client, Error,
    access::object_path,
    accounts::account_path,
    transport::{Conditions, Request},
};

/// An object's spec, and the version that [`Client::expecting`] takes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Versioned<Spec> {
    /// The spec as it is stored.
    pub spec: Spec,
    /// It changes whenever someone changes the object.
    pub version: Version,
}

impl Client {
    /// A client that puts, deletes, pauses or resumes an object only while it is in this state. This
    /// applies to topics, groups, tokens, applications, users and messages. In any other state, the
    /// call fails with [`Code::PreconditionFailed`].
    ///
    /// A call that is retried after a lost reply can fail on its own change, so read the object
    /// again after such a failure. Brokers of release 0.1.0 ignore the state.
    ///
    /// ```no_run
    /// # async fn example(client: rowmq_client::Client) -> Result<(), rowmq_client::Error> {
    /// let mut topic = client.versioned_topic("orders").await?;
    /// topic.spec.owner = Some("shop@example.com".into());
    /// client.expecting(topic.version).put_topic("orders", &topic.spec).await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn expecting(&self, state: impl Into<Precondition>) -> Self {
        let conditions = Conditions { precondition: state.into(), ..self.conditions };
        Self { conditions, ..self.clone() }
    }

    /// A client whose changes fail with [`Code::PreconditionFailed`] if they would discard more than
    /// `total`, even with `force`. Pass the [`Discards::total`] that someone has agreed to.
    #[must_use]
    pub fn discarding_at_most(&self, total: u64) -> Self {
        let conditions = Conditions { discard: Some(total), ..self.conditions.clone() };
        Self { conditions, ..self.clone() }
    }

    /// Counts what deleting the topic would discard.
    pub async fn topic_discards(&self, topic: &str) -> Result<Discards, Error> {
        self.call(Request::get(object_path(Kind::Topic, topic, "/discards")?)).await
    }

    /// Counts what deleting the group would discard.
    pub async fn group_discards(&self, group: &str) -> Result<Discards, Error> {
        self.call(Request::get(object_path(Kind::Group, group, "/discards")?)).await
    }

    /// The topic's spec and version.
    pub async fn versioned_topic(&self, topic: &str) -> Result<Versioned<TopicSpec>, Error> {
        self.versioned(object_path(Kind::Topic, topic, "")?).await
    }

    /// The group's spec and version.
    pub async fn versioned_group(&self, group: &str) -> Result<Versioned<GroupSpec>, Error> {
        self.versioned(object_path(Kind::Group, group, "")?).await
    }

    /// The token's permissions and version.
    pub async fn versioned_token(&self, token: &str) -> Result<Versioned<TokenSpec>, Error> {
        self.versioned(object_path(Kind::Token, token, "")?).await
    }

    /// The application's spec and version.
    pub async fn versioned_application(
        &self,
        application: &str,
    ) -> Result<Versioned<ApplicationSpec>, Error> {
        self.versioned(account_path("application", application)?).await
    }

    /// The user's permissions and version.
    pub async fn versioned_user(&self, user: &str) -> Result<Versioned<UserSpec>, Error> {
        self.versioned(account_path("user", user)?).await
    }

    /// A request that changes an object, if it is in the expected state.
    pub(crate) fn change(&self, method: Method, path: String) -> Request {
        Request::new(method, path).conditional(self.conditions.header())
    }

    async fn versioned<Spec: DeserializeOwned>(
        &self,
        path: String,
    ) -> Result<Versioned<Spec>, Error> {
        let (spec, version) = self.transport.call_for_version(Request::get(path)).await?;
        let detail =
            "the answer has no ETag; upgrade the broker, or let its proxy pass that header";
        Ok(Versioned {
            spec,
            version: version.ok_or_else(|| Problem::new(Code::Conflict, detail))?,
        })
    }
}
