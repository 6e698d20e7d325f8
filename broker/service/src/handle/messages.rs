//! Stored messages and dead letters: finding them, and changing them by hand.

use jiff::Timestamp;
use rowmq_api::{
    Action, Changed, DeadLetterQuery, DeadLetters, Found, MessageId, Name, Origin, Patch, Reasons,
    Replay, Replayed, Search, Selection, StoredMessage, Tail, Validate,
};
use rowmq_engine::timestamp;

use super::Handle;
use crate::{
    Result,
    broker::{MessageRequest, Right},
};

impl Handle {
    /// A message with its trace. With a `group`, the message as that group has it.
    pub async fn message(&self, id: MessageId, group: Option<&Name>) -> Result<StoredMessage> {
        let broker = self.allow(Right::Operate).await?;
        Ok(broker.get_message(&self.caller, id, group).await?)
    }

    /// The value for [`Selection::as_of`] in an action on what the caller reads after this call.
    pub async fn as_of(&self) -> Result<Timestamp> {
        Ok(timestamp(self.allow(Right::Connect).await?.as_of().await?))
    }

    pub async fn search(&self, search: &Search) -> Result<Found> {
        let broker = self.accept(Right::Operate, search).await?;
        Ok(broker.search(&self.caller, search).await?)
    }

    /// Reads the newest messages without consuming them.
    pub async fn tail(&self, tail: &Tail) -> Result<Found> {
        let broker = self.accept(Right::Operate, tail).await?;
        Ok(broker.tail(&self.caller, tail).await?)
    }

    /// Retries, settles, dead-letters or deletes the selected messages.
    pub async fn act(
        &self,
        action: Action,
        search: &Search,
        selection: &Selection,
    ) -> Result<Changed> {
        let broker = self.accept(Right::Operate, search).await?;
        selection.validate()?;
        Ok(broker.edit_messages(&self.caller, action, search, selection, &self.origin()).await?)
    }

    /// Edits a delayed, retrying or dead message.
    pub async fn patch_message(&self, id: MessageId, patch: &Patch) -> Result<StoredMessage> {
        let broker = self.accept(Right::Operate, patch).await?;
        Ok(broker.patch_message(self.request_for(id, &self.origin()), patch).await?)
    }

    /// Settles a message in every group, and erases it.
    pub async fn delete_message(&self, id: MessageId) -> Result<()> {
        let broker = self.allow(Right::Operate).await?;
        Ok(broker.delete_message(self.request_for(id, &self.origin())).await?)
    }

    /// Deletes a message while it is delayed. A token that may publish to its topic may do this.
    pub async fn cancel_message(&self, id: MessageId) -> Result<()> {
        let broker = self.allow(Right::Connect).await?;
        Ok(broker.cancel_message(self.request_for(id, &self.origin())).await?)
    }

    pub async fn dead_letters(&self, group: &Name, query: &DeadLetterQuery) -> Result<DeadLetters> {
        let broker = self.accept(Right::Consume(group), query).await?;
        Ok(broker.dead_letters(&self.caller, group, query).await?)
    }

    /// Counts a group's dead letters by reason.
    pub async fn dead_letter_reasons(&self, group: &Name) -> Result<Reasons> {
        let broker = self.allow(Right::Consume(group)).await?;
        Ok(broker.dead_letter_reasons(&self.caller, group).await?)
    }

    /// Gives dead letters back to their group, as they are or with changes.
    pub async fn replay(&self, group: &Name, replay: Replay) -> Result<Replayed> {
        let broker = self.accept(Right::Consume(group), &replay).await?;
        Ok(match replay.messages.is_empty() {
            true => broker.replay(&self.caller, group, replay).await?,
            false => broker.repair(&self.caller, group, &replay, &self.origin()).await?,
        })
    }

    fn request_for<'a>(&'a self, id: MessageId, by: &'a Origin) -> MessageRequest<'a> {
        MessageRequest { caller: &self.caller, id, by, precondition: &self.precondition }
    }
}
