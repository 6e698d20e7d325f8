//! What viewers and tokens with `read` need beside their rights: a feature, and answers without the
//! keys of messages.

use rowmq_api::{Incident, Kind, Name, Object, Role};
use rowmq_commit::Result;
use rowmq_store::{Catalog, CatalogEdit, Feature, Session, TransactionRow};

use super::Caller;
use crate::broker::registry::versions;

/// Fails if `edit` has made the object a viewer or a token with `read`, and a live broker could not
/// read that.
pub async fn require_feature(
    tx: &mut Session,
    edit: &mut CatalogEdit,
    kind: Object,
    name: &Name,
) -> Result<()> {
    let (tokens, users) = (&edit.catalog.tokens, &edit.catalog.users);
    let field = match kind {
        Object::Token if tokens.get(name).is_some_and(|it| it.spec.read) => "read",
        Object::User if users.get(name).is_some_and(|it| it.spec.role == Role::Viewer) => "role",
        _ => return Ok(()),
    };
    versions::require(tx, edit, Feature::READ_ONLY, field).await
}

/// Whether the caller may see the transaction in a list, which shows none of its messages. A topic
/// that has been deleted is in no application.
pub fn may_list(caller: &Caller, catalog: &Catalog, row: &TransactionRow) -> bool {
    let Ok(scope) = caller.read_scope(catalog) else { return false };
    let mut topics = row.state.topics.iter().map(|(id, _)| row.topic(catalog, *id));
    topics.all(|name| scope.check(catalog, Kind::Topic, name.map_or("", |it| it.as_str())).is_ok())
}

/// Removes the key of the blocking message, which the summary quotes too.
pub fn hide_key(incident: &mut Incident) {
    if let Some(blocker) = &mut incident.blocked_by {
        blocker.key = None;
    }
    // The key may itself contain either text, but nothing before or after it has a quote.
    let summary = &mut incident.summary;
    if let (Some(start), Some(end)) = (summary.find(" with key \""), summary.rfind('"')) {
        summary.replace_range(start..=end, "");
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;
    use rowmq_api::AlertKind;

    use super::*;

    #[test]
    fn no_part_of_a_key_stays_in_a_summary() {
        let mut incident = Incident::new(String::new(), AlertKind::Blocked, Timestamp::UNIX_EPOCH);
        for key in ["ann", "a\" has held up with key \"b"] {
            incident.summary = format!("Message 7 with key {key:?} has held up those behind it");
            hide_key(&mut incident);
            assert_eq!(incident.summary, "Message 7 has held up those behind it");
        }
    }
}
