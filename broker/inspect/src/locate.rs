//! Finds a message by its id, wherever it is stored.

use rowmq_api::MessageId;
use rowmq_commit::Snapshot;
use rowmq_store::{Result, Session, StoredMessage, original_offset};

use crate::{
    message::{InspectedMessage, Location},
    partition::PartitionView,
};

/// A message that was found by its id.
pub struct LocatedMessage {
    pub view: PartitionView,
    pub location: Location,
    pub message: StoredMessage,
}

impl LocatedMessage {
    /// Looks among the prepared messages, the delayed messages, the logs and the copies. A message
    /// moves in that order, so a message that moves between two reads is not missed.
    pub async fn find(
        session: &mut Session,
        snapshot: &Snapshot,
        id: MessageId,
    ) -> Result<Option<Self>> {
        let prepared = session.get_prepared_message(id).await?;
        let mut found =
            prepared.map(|(topic, message)| (topic.first_partition(), Location::Prepared, message));
        if found.is_none()
            && let Some(it) = session.list_delayed(&[id]).await?.pop()
        {
            found = Some((it.partition, Location::of_delayed(&it), it.message));
        }
        if let Some((partition, location, message)) = found {
            let view = PartitionView::open(session, snapshot, partition).await?;
            return Ok(view.map(|view| Self { view, location, message }));
        }
        match Self::in_log(session, snapshot, id).await? {
            None => Self::in_copies(session, snapshot, id).await,
            found => Ok(found),
        }
    }

    /// Derives the message's status in each group.
    pub async fn inspect(&self, session: &mut Session) -> Result<Option<InspectedMessage>> {
        Ok(self.view.inspect(session, vec![(self.location, self.message.clone())]).await?.pop())
    }

    async fn in_log(
        session: &mut Session,
        snapshot: &Snapshot,
        id: MessageId,
    ) -> Result<Option<Self>> {
        let Some((partition, offset)) = session.locate_message(id).await? else { return Ok(None) };
        let view = PartitionView::open(session, snapshot, partition).await?;
        let Some(view) = view.filter(|view| offset >= view.partition.tail) else { return Ok(None) };
        let mut rows = session.list_log_rows(partition, offset..offset + 1).await?;
        let message = rows.first_mut().and_then(|row| row.get_mut(offset)).cloned();
        Ok(message.map(|message| Self { view, location: Location::Log(offset), message }))
    }

    async fn in_copies(
        session: &mut Session,
        snapshot: &Snapshot,
        id: MessageId,
    ) -> Result<Option<Self>> {
        for copy in session.list_copies(&[id]).await? {
            let mut groups = snapshot.catalog.groups.values();
            let Some(feed) = groups.find_map(|group| group.feed_of(copy.cursor)) else { continue };
            let view =
                PartitionView::open(session, snapshot, feed.partition_of(copy.cursor)).await?;
            let message = session.list_copied_messages(copy.cursor, vec![copy.offset]).await?.pop();
            if let Some((view, (offset, message))) = view.zip(message) {
                return Ok(Some(Self {
                    view,
                    location: Location::Log(original_offset(offset)),
                    message,
                }));
            }
        }
        Ok(None)
    }
}
