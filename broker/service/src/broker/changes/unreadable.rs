//! Deletes a topic, a group or a token whose catalog row this broker cannot read.

use rowmq_api::{GroupSpec, Kind, Mode, Name, TopicSpec, limits};
use rowmq_commit::Result;
use rowmq_store::{CatalogEdit, Feed, Group, GroupId, Session, Topic, TopicId, UnreadableRow};

use super::{delete_group, delete_topic, former_owner, loss::Loss};

/// Rebuilds enough of the object from its partitions or cursors to delete it in the usual way.
pub async fn delete(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    kind: Kind,
    name: &Name,
    row: &UnreadableRow,
) -> Result<Loss> {
    let name = name.clone();
    let loss = match kind {
        Kind::Topic => {
            let id = TopicId(row.id);
            let candidates = id.first_partition().range(limits::PARTITIONS);
            let partitions = tx.list_partitions(candidates.collect()).await?;
            let mut spec = TopicSpec::default();
            spec.partitions = partitions.iter().filter(|it| it.topic_id == id).count() as u32;
            let name = name.clone();
            let topic = Topic { id, revision: 0, name, spec, manager: None, rerouted: None };
            delete_topic(tx, edit, topic.into()).await?
        }
        Kind::Group => {
            let id = GroupId(row.id);
            let mut group = Group::new(id, name.clone(), GroupSpec::new([]), None);
            for (cursor, partition) in tx.list_cursor_ids_of_group(id).await? {
                group.feeds.push(Feed {
                    topic: edit.catalog.topic_of(partition).map_or(&name, |it| &it.name).clone(),
                    mode: Mode::default(),
                    consumer: None,
                    first_partition: partition,
                    first_cursor: cursor,
                    partitions: 1,
                    settled_to: Vec::new(),
                });
            }
            delete_group(tx, edit, &group).await?
        }
        Kind::Token => Loss::default(),
    };
    former_owner::record(edit, kind, &name, row.owner.clone());
    edit.remove_unreadable(row);
    Ok(loss)
}
