//! The rules for topics and groups that need more than one spec to check.
//!
//! The broker enforces them. The manifest reader and `rowmq apply` check them beforehand too, so
//! that a set of manifests is refused before its first object is written.

use rowmq_api::{Code, GroupSpec, Invalid, Mode, Name, Problem, TopicSpec};

use crate::Selector;

/// A rule that a spec breaks.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{fault}")]
pub struct SpecError {
    pub code: Code,
    pub fault: Invalid,
}

impl From<SpecError> for Problem {
    fn from(SpecError { code, fault }: SpecError) -> Self {
        Self::of_field(code, fault)
    }
}

fn refuse(code: Code, field: &str, reason: String) -> Result<(), SpecError> {
    Err(SpecError { code, fault: Invalid::new(field, reason) })
}

/// Checks that a topic's `new` spec keeps what cannot change.
pub fn check_topic_change(old: &TopicSpec, new: &TopicSpec) -> Result<(), SpecError> {
    if old.partitions == new.partitions {
        return Ok(());
    }
    let reason = format!("is fixed at {}; keep that, or create another topic", old.partitions);
    refuse(Code::Immutable, "partitions", reason)
}

/// Checks a group's subscriptions: their filters, that they keep what cannot change from the `old`
/// spec, and that their modes suit the topics that `topic` finds.
pub fn check_subscriptions<'a>(
    old: Option<&GroupSpec>,
    new: &GroupSpec,
    topic: impl Fn(&Name) -> Option<&'a TopicSpec>,
) -> Result<(), SpecError> {
    for (index, subscription) in new.subscriptions.iter().enumerate() {
        let (name, path) = (&subscription.topic, format!("subscriptions[{index}]"));
        Selector::new(&subscription.tags, subscription.filter.as_deref())
            .map_err(|fault| SpecError { code: Code::Invalid, fault: fault.within(&path) })?;
        // A subscription without its own value takes the group's, so the group's field is at fault.
        let field = |field: &str, is_own: bool| {
            if is_own { format!("{path}.{field}") } else { field.to_owned() }
        };
        let mode_field = field("mode", subscription.mode.is_some());
        let fixed = |field: &str, value: String| {
            let reason =
                format!("is fixed at {value} for topic {name}; keep that, or create another group");
            refuse(Code::Immutable, field, reason)
        };
        if let Some((old, kept)) = old.and_then(|old| Some((old, old.subscription(name)?))) {
            if old.mode_of(kept) != new.mode_of(subscription) {
                return fixed(&mode_field, format!("{:?}", old.mode_of(kept)));
            }
            if old.broadcasts(kept) != new.broadcasts(subscription) {
                let field = field("broadcast", subscription.broadcast.is_some());
                return fixed(&field, old.broadcasts(kept).to_string());
            }
        }
        if new.mode_of(subscription) == Mode::Ordered
            && topic(name).is_some_and(TopicSpec::scatters_keys)
        {
            let reason = format!(
                "cannot be Ordered, because the routing of topic {name} scatters each key over its \
                 partitions; change that routing to Hash, and start the group with startAt Latest"
            );
            return refuse(Code::Conflict, &mode_field, reason);
        }
    }
    Ok(())
}
