//! Which changes to topics and groups are allowed, given the others.

use std::sync::Arc;

use rowmq_api::{Code, GroupSpec, Invalid, Mode, Name, Problem, TopicSpec};
use rowmq_store::{Catalog, Group};

use crate::filter::Selector;

fn refuse(code: Code, field: &str, reason: String) -> Result<(), Problem> {
    Err(Problem::of_field(code, Invalid::new(field, reason)))
}

pub(super) fn check_topic(catalog: &Catalog, name: &Name, spec: &TopicSpec) -> Result<(), Problem> {
    let old = catalog.topics.get(name).map(|topic| &topic.spec);
    if let Some(old) = old.filter(|old| old.partitions != spec.partitions) {
        let reason = format!("is fixed at {}; keep that, or create another topic", old.partitions);
        return refuse(Code::Immutable, "partitions", reason);
    }
    // Any change of routing moves keys to other partitions, where they would overtake their past.
    let moves_keys = spec.partitions > 1 && old.is_some_and(|old| old.routing != spec.routing);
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
    for (index, subscription) in spec.subscriptions.iter().enumerate() {
        let (topic, place) = (&subscription.topic, format!("subscriptions[{index}]"));
        Selector::new(&subscription.tags, subscription.filter.as_deref())
            .map_err(|fault| fault.within(&place))?;
        let field = |name: &str, is_own: bool| {
            if is_own { format!("{place}.{name}") } else { name.to_owned() }
        };
        let mode_field = field("mode", subscription.mode.is_some());
        let fixed = |field: &str, value: String| {
            refuse(
                Code::Immutable,
                field,
                format!(
                    "is fixed at {value} for topic {topic}; keep that, or create another group"
                ),
            )
        };
        if let Some((old, kept)) = old.and_then(|old| Some((old, old.subscription(topic)?))) {
            if old.mode_of(kept) != spec.mode_of(subscription) {
                return fixed(&mode_field, format!("{:?}", old.mode_of(kept)));
            }
            if old.broadcasts(kept) != spec.broadcasts(subscription) {
                return fixed(
                    &field("broadcast", subscription.broadcast.is_some()),
                    old.broadcasts(kept).to_string(),
                );
            }
        }
        if spec.mode_of(subscription) == Mode::Ordered
            && catalog.topics.get(topic).is_some_and(|it| it.spec.scatters_keys())
        {
            let reason = format!(
                "cannot be Ordered, because the routing of topic {topic} scatters each key over its \
                 partitions; change that routing to Hash"
            );
            return refuse(Code::Conflict, &mode_field, reason);
        }
    }
    Ok(())
}
