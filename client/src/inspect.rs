//! Finding stored messages, reading their traces and changing them.

use reqwest::Method;
use rowmq_api::{
    Action, Changed, Code, Found, Invalid, MessageId, Patch, Report, ReportQuery, Search,
    Selection, StoredMessage, Tail,
};

use crate::{
    Client, Error,
    transport::{Request, with_query},
};

impl Client {
    /// One message with its trace. For a missing message, the error
    /// [`is_not_found`](Error::is_not_found).
    pub async fn message(&self, id: MessageId) -> Result<StoredMessage, Error> {
        self.call(Request::get(format!("/v1/messages/{id}"))).await
    }

    /// One page of a search. Only the last page can be empty.
    pub async fn search(&self, search: &Search) -> Result<Found, Error> {
        let mut search = search.clone();
        loop {
            let found: Found =
                self.call(Request::get(with_query("/v1/messages", &search)?)).await?;
            if !found.messages.is_empty() || found.next.is_none() {
                return Ok(found);
            }
            search.cursor = found.next;
        }
    }

    /// The newest messages, or the messages since an earlier reply. It consumes nothing, and does
    /// not wait.
    pub async fn tail(&self, tail: &Tail) -> Result<Found, Error> {
        self.call(Request::get(with_query("/v1/tail", tail)?)).await
    }

    /// Retries, settles, dead-letters or deletes the messages that `search` and `selection` select,
    /// and returns how many have changed. It works in steps, so some messages may have changed when
    /// it returns an error.
    pub async fn act(
        &self,
        action: Action,
        search: &Search,
        selection: &Selection,
    ) -> Result<u64, Error> {
        self.act_with_progress(action, search, selection, |_| {}).await
    }

    /// Like [`act`](Self::act), and calls `progress` with the running count after each step.
    pub async fn act_with_progress(
        &self,
        action: Action,
        search: &Search,
        selection: &Selection,
        progress: impl Fn(u64),
    ) -> Result<u64, Error> {
        let path = match action {
            Action::Retry => "/v1/messages/retry",
            Action::Done => "/v1/messages/done",
            Action::Dead => "/v1/messages/dead",
            Action::Delete => "/v1/messages/delete",
            _ => return Err(Invalid::new("action", "needs a patch; call edit_message").into()),
        };
        let (mut search, mut count) = (search.clone(), 0);
        loop {
            let request = Request::new(Method::POST, with_query(path, &search)?).json(selection)?;
            let changed: Changed = self.call(request).await?;
            count += changed.count;
            progress(count);
            search.limit = search.limit.map(|limit| limit.saturating_sub(changed.count as u32));
            if changed.next.is_none() || search.limit == Some(0) {
                return Ok(count);
            }
            search.cursor = changed.next;
        }
    }

    /// Changes a message that is delayed, retrying or dead.
    pub async fn edit_message(&self, id: MessageId, patch: &Patch) -> Result<StoredMessage, Error> {
        self.call(Request::new(Method::PATCH, format!("/v1/messages/{id}")).json(patch)?).await
    }

    /// Removes a message from every group, and erases its content.
    pub async fn delete_message(&self, id: MessageId) -> Result<(), Error> {
        self.delete(format!("/v1/messages/{id}")).await
    }

    /// Cancels a delayed message. Returns false if the message is already due, and so is delivered.
    pub async fn cancel(&self, id: MessageId) -> Result<bool, Error> {
        let request = Request::new(Method::POST, format!("/v1/messages/{id}/cancel"));
        match self.transport.call(request).await {
            Ok(()) => Ok(true),
            // An earlier attempt cancelled the message, and its reply was lost.
            Err(failed) if failed.uncertain && failed.error.is_not_found() => Ok(true),
            Err(failed) if failed.error.code() == Some(Code::Conflict) => Ok(false),
            Err(failed) => Err(failed.into()),
        }
    }

    /// What has happened to messages, by minute or by day.
    pub async fn report(&self, query: &ReportQuery) -> Result<Report, Error> {
        self.call(Request::get(with_query("/v1/report", query)?)).await
    }
}
