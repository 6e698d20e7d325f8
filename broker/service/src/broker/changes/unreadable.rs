//! Deleting a topic, a group or a token whose catalog row this broker cannot read.

use rowmq_api::{GroupSpec, Kind, Mode, Name, TopicSpec, limits};
use rowmq_commit::Result;
use rowmq_store::{CatalogEdit, Feed, Group, Session, Topic, Unreadable};

use super::{delete_group, delete_topic};
use crate::broker::access::grants;

/// The partitions and cursors tell what the row would have told.
pub async fn delete(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    kind: Kind,
    name: &Name,
    row: &Unreadable,
) -> Result<()> {
    let (id, name) = (row.id, name.clone());
    match kind {
        Kind::Topic => {
            let partitions =
                tx.partitions((id..id + i64::from(limits::PARTITIONS)).collect()).await?;
            let mut spec = TopicSpec::default();
            spec.partitions = partitions.iter().filter(|it| it.topic_id == id).count() as u32;
            let name = name.clone();
            let topic = Topic { id, revision: 0, name, spec, manager: None, rerouted: None };
            delete_topic(tx, edit, topic.into(), true).await?;
        }
        Kind::Group => {
            let mut group = Group::new(id, name.clone(), GroupSpec::new([]), None);
            for (cursor, partition) in tx.cursors_of_group(id).await? {
                group.feeds.push(Feed {
                    topic: edit.catalog.topic_of(partition).map_or(&name, |it| &it.name).clone(),
                    mode: Mode::default(),
                    consumer: None,
                    first_partition: partition,
                    first_cursor: cursor,
                    partitions: 1,
                    reached: Vec::new(),
                });
            }
            delete_group(tx, edit, &group, true).await?;
        }
        Kind::Token => {}
    }
    grants::note_deletion(edit, kind, &name, row.owner.clone());
    edit.remove_unreadable(row);
    Ok(())
}
