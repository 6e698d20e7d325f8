//! Finding stored messages, reading their traces and changing them.

use reqwest::Method;
use rowmq_api::{
    Action, Changed, Code, Found, Invalid, MessageId, Patch, Report, ReportQuery, Search,
    Selection, StoredMessage, Tail,
};

use crate::{
    Client, Error,
    client::name,
    transport::{Request, with_query},
};

impl Client {
    /// One message with its trace. For a missing message, the error
    /// [`is_not_found`](Error::is_not_found).
    pub async fn message(&self, id: MessageId) -> Result<StoredMessage, Error> {
        self.call(Request::get(format!("/v1/messages/{id}"))).await
    }

    /// Like [`message`](Self::message), as `group` has it: with its status and its changed copy.
    pub async fn message_in_group(
        &self,
        id: MessageId,
        group: &str,
    ) -> Result<StoredMessage, Error> {
        self.call(Request::get(format!("/v1/messages/{id}?group={}", name("group", group)?))).await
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
    ///
    /// A step whose reply is lost is sent again only if that repeats nothing, and the count then
    /// lacks what its first attempt has changed. With a `limit`, or in a retry of ids that has no
    /// `as_of`, such a step fails instead.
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
        Ok(self.act_with_counts(action, search, selection, progress).await?.count)
    }

    /// Like [`act_with_progress`](Self::act_with_progress), and returns the figures for each group.
    /// Put a dry run's `as_of` into the `selection` of the action, so that the action touches only
    /// what was counted.
    pub async fn act_with_counts(
        &self,
        action: Action,
        search: &Search,
        selection: &Selection,
        progress: impl Fn(u64),
    ) -> Result<Changed, Error> {
        let path = match action {
            Action::Retry => "/v1/messages/retry",
            Action::Done => "/v1/messages/done",
            Action::Dead => "/v1/messages/dead",
            Action::Delete => "/v1/messages/delete",
            _ => return Err(Invalid::new("action", "needs a patch; call edit_message").into()),
        };
        let (mut search, mut step, mut total) =
            (search.clone(), selection.clone(), Changed::default());
        // Without a time, a second attempt would deliver again what was consumed after the first.
        // Ids get none, because one that misses the conditions would then fail the whole call.
        if action == Action::Retry && !step.dry_run && step.as_of.is_none() && step.ids.is_none() {
            step.as_of = self.count_nothing(path, &search).await?.as_of;
        }
        loop {
            let request = Request::new(Method::POST, with_query(path, &search)?).json(&step)?;
            let repeats =
                search.limit.is_some() || (action == Action::Retry && step.as_of.is_none());
            let request = if repeats && !step.dry_run { request.at_most_once() } else { request };
            let changed: Changed = match self.call_conditional(request).await {
                // During an upgrade, a step may reach a broker that knows no `asOf`.
                Err(error) if is_about_as_of(&error) && step.as_of != selection.as_of => {
                    step.as_of = None;
                    continue;
                }
                outcome => outcome?,
            };
            let count = u32::try_from(changed.count).unwrap_or(u32::MAX);
            search.limit = search.limit.map(|limit| limit.saturating_sub(count));
            if step.dry_run {
                step.as_of = step.as_of.or(changed.as_of);
            }
            total.add(changed);
            progress(total.count);
            if total.next.is_none() || search.limit == Some(0) {
                return Ok(total);
            }
            search.cursor.clone_from(&total.next);
        }
    }

    /// A dry run that selects nothing, for its `as_of`. An older broker gives none.
    async fn count_nothing(&self, path: &str, search: &Search) -> Result<Changed, Error> {
        let mut nothing = Selection::ids(Vec::new());
        nothing.dry_run = true;
        // The caller's rights may depend on the topic and the group.
        let mut scope = Search::default();
        (scope.topic, scope.group) = (search.topic.clone(), search.group.clone());
        let request = Request::new(Method::POST, with_query(path, &scope)?).json(&nothing)?;
        self.call(request).await
    }

    /// Changes a message that is delayed, retrying or dead. A client that is
    /// [`expecting`](Self::expecting) the message's `version` fails if the message has another.
    pub async fn edit_message(&self, id: MessageId, patch: &Patch) -> Result<StoredMessage, Error> {
        let request = self.change(Method::PATCH, format!("/v1/messages/{id}"));
        self.call_conditional(request.json(patch)?).await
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

fn is_about_as_of(error: &Error) -> bool {
    error
        .problem()
        .is_some_and(|it| it.code == Code::Invalid && it.field.as_deref() == Some("asOf"))
}
