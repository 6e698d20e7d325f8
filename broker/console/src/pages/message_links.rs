//! The links of the pages about messages.

use rowmq_api::{Kind, MessageId, Name};
use rowmq_service::Handle;

use super::common::*;

/// A group's name, which is a link only if the user may open its page.
pub(super) fn group_item(handle: &Handle, name: &Name) -> Item {
    if handle.may_change(Kind::Group, name) { group_link(name) } else { Item::text(name) }
}

/// The fields of a link to a message as `group` has it, or else as all groups have it.
pub(super) fn message_fields(id: MessageId, group: Option<&Name>) -> Vec<(&'static str, String)> {
    [("id", id.to_string())].into_iter().chain(group.map(|it| ("group", it.to_string()))).collect()
}

pub(super) fn message_item(id: MessageId, group: Option<&Name>) -> Item {
    Item::code(id).link(link("message", message_fields(id, group)))
}
