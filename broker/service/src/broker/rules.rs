//! Checks a change of a topic or a group against the rest of the catalog.

use std::sync::Arc;

use rowmq_api::{Code, GroupSpec, Invalid, Mode, Name, Problem, TopicSpec};
use rowmq_engine::{Offset, check_subscriptions, check_topic_change, timestamp};
use rowmq_store::{Catalog, Group, PartitionId, Topic};

/// The most delayed messages that a change of routing may move, because it moves them in one
/// transaction.
const MAX_MOVED_MESSAGES: i64 = 20_000;
/// The limit on the total size of those delayed messages.
const MAX_MOVED_BYTES: i64 = 32 << 20;

fn refuse(code: Code, field: &str, reason: String) -> Result<(), Problem> {
    Err(Problem::of_field(code, Invalid::new(field, reason)))
}

/// Whether the change can move a key to another partition. The key's new messages could then
/// overtake its old messages.
pub(super) fn moves_keys(old: &TopicSpec, new: &TopicSpec) -> bool {
    new.partitions > 1 && old.routing != new.routing
}

/// Checks that a topic has few enough delayed messages for its routing to change.
pub(super) fn check_delayed(count: i64, bytes: i64) -> Result<(), Problem> {
    if count <= MAX_MOVED_MESSAGES && bytes <= MAX_MOVED_BYTES {
        return Ok(());
    }
    let reason = format!(
        "cannot change while more than {MAX_MOVED_MESSAGES} messages or {MAX_MOVED_BYTES} bytes \
         are delayed; wait until fewer are, or create another topic"
    );
    refuse(Code::Conflict, "routing", reason)
}

/// Checks that a new subscription may start at `offset` in `partition`.
pub(super) fn check_start(
    topic: &Topic,
    mode: Mode,
    partition: PartitionId,
    offset: Offset,
) -> Result<(), Problem> {
    check_position(topic, mode, partition, offset, "startAt", "use Latest, and to go back, seek to")
}

pub(super) fn check_seek(
    topic: &Topic,
    mode: Mode,
    partition: PartitionId,
    offset: Offset,
) -> Result<(), Problem> {
    check_position(topic, mode, partition, offset, "to", "seek to")
}

/// Refuses to put an `Ordered` group before the topic's last change of routing.
fn check_position(
    topic: &Topic,
    mode: Mode,
    partition: PartitionId,
    offset: Offset,
    field: &str,
    remedy: &str,
) -> Result<(), Problem> {
    match &topic.rerouted {
        Some(rerouted) if offset < topic.first_offset_for(mode, partition) => {
            let reason = format!(
                "would give an Ordered group messages from before the routing of topic {} changed, \
                 whose keys are in other partitions; {remedy} {} or later",
                topic.name,
                timestamp(rerouted.at)
            );
            refuse(Code::Conflict, field, reason)
        }
        _ => Ok(()),
    }
}

pub(super) fn check_topic(catalog: &Catalog, name: &Name, spec: &TopicSpec) -> Result<(), Problem> {
    let old = catalog.topics.get(name).map(|topic| &topic.spec);
    old.map(|old| check_topic_change(old, spec)).transpose()?;
    let moves_keys = old.is_some_and(|old| moves_keys(old, spec));
    let is_ordered = |group: &&Arc<Group>| {
        group.spec.subscription(name).is_some_and(|it| group.spec.mode_of(it) == Mode::Ordered)
    };
    match catalog.subscribers(name).find(is_ordered) {
        Some(group) if spec.scatters_keys() || moves_keys => {
            let remedy = if moves_keys { "keep the routing" } else { "use Hash" };
            let reason = format!(
                "would put a key into several partitions, and group {} is Ordered; {remedy}",
                group.name
            );
            refuse(Code::Conflict, "routing", reason)
        }
        _ => Ok(()),
    }
}

pub(super) fn check_group(catalog: &Catalog, name: &Name, spec: &GroupSpec) -> Result<(), Problem> {
    let old = catalog.groups.get(name).map(|group| &group.spec);
    Ok(check_subscriptions(old, spec, |topic| catalog.topics.get(topic).map(|it| &it.spec))?)
}
