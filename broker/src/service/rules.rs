//! Which changes to topics and groups are allowed, given the others.

use rowmq_api::{Code, GroupSpec, Invalid, Mode, Name, Problem, TopicSpec};
use rowmq_store::Catalog;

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
    match catalog.subscribers(name).find(|group| group.spec.mode == Mode::Ordered) {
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
    for topic in spec.subscriptions.iter().map(|subscription| &subscription.topic) {
        if let Some(old) =
            old.filter(|old| old.mode != spec.mode && old.subscription(topic).is_some())
        {
            let reason = format!(
                "is fixed at {:?} for topic {topic}; keep that, or create another group",
                old.mode
            );
            return refuse(Code::Immutable, "mode", reason);
        }
        if spec.mode == Mode::Ordered
            && catalog.topics.get(topic).is_some_and(|it| it.spec.scatters_keys())
        {
            let reason = format!(
                "cannot be Ordered, because the routing of topic {topic} scatters each key over its \
                 partitions; change that routing to Hash"
            );
            return refuse(Code::Conflict, "mode", reason);
        }
    }
    Ok(())
}
