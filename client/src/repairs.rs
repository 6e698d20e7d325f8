//! Dead letters by reason, their repair, and changes that name the state that they expect.

use reqwest::Method;
use rowmq_api::{
    Code, DeadLetterQuery, DeadLetters, Moved, Repair, Replay, Replayed, Seek, TopicSpec,
};
use serde::de::DeserializeOwned;

use crate::{
    Client, Error,
    admin::{group_path, topic_path},
    transport::{CallError, Request, with_query},
};

impl Client {
    /// One page of the group's dead letters, or of those with one reason. A page may be empty and
    /// still have a `next`.
    pub async fn find_dead_letters(
        &self,
        group: &str,
        query: &DeadLetterQuery,
    ) -> Result<DeadLetters, Error> {
        self.call(Request::get(with_query(&group_path(group, "/dead-letters")?, query)?)).await
    }

    /// Changes up to 1,000 dead letters and gives them back. Only this group gets the changes.
    ///
    /// The request is not sent again after a lost reply, because that would replay a message which
    /// has died again since.
    pub async fn repair(&self, group: &str, repairs: Vec<Repair>) -> Result<Replayed, Error> {
        let request = Request::new(Method::POST, group_path(group, "/dead-letters/replay")?);
        self.call(request.json(&Replay::repaired(repairs))?.at_most_once()).await
    }

    /// Carries out `seek`, and returns what it skips and repeats. With [`Seek::as_previewed`] it does
    /// what a [`preview_seek`](Self::preview_seek) has reported, or fails with
    /// [`Code::PreconditionFailed`].
    pub async fn seek_with(&self, group: &str, seek: &Seek) -> Result<Moved, Error> {
        self.call_conditional(Request::new(Method::POST, group_path(group, "/seek")?).json(seek)?)
            .await
    }

    /// Like [`put_topic`](Self::put_topic). If the topic moves to another application, the groups
    /// that lose access also lose their subscription and its messages.
    pub async fn force_put_topic(&self, topic: &str, spec: &TopicSpec) -> Result<TopicSpec, Error> {
        self.call(self.change(Method::PUT, topic_path(topic, &self.edit_query(true))?).json(spec)?)
            .await
    }

    /// Sends a request that has a precondition, which its own earlier attempt may have ended.
    pub(crate) async fn call_conditional<T: DeserializeOwned>(
        &self,
        request: Request,
    ) -> Result<T, Error> {
        match self.transport.call(request).await {
            Err(CallError { error: Error::Refused(mut problem), uncertain: true, .. })
                if problem.code == Code::PreconditionFailed =>
            {
                problem.detail += "; a reply was lost, so this call may have made that change";
                Err(problem.into())
            }
            outcome => Ok(outcome?),
        }
    }
}
