//! Records who changed what. An entry commits together with its change, unless the change takes
//! several commits.

use std::{collections::BTreeSet, sync::Arc};

use rowmq_api::{AuditEntry, Deed, Kind, Name, Object, limits};
use rowmq_commit::{Result, transact};
use rowmq_store::{Catalog, CatalogEdit, Group, Session};
use serde_json::{Value, json};

use super::{Broker, Caller, access::grants};

impl Broker {
    /// A new entry with `by` as its author.
    pub(super) fn audit_entry(
        &self,
        by: &Caller,
        deed: Deed,
        kind: Object,
        name: impl ToString,
    ) -> AuditEntry {
        AuditEntry::new(by.audit_name(&self.storage.cached_catalog()), deed, kind, name)
    }

    /// Writes the entry for a change that has already committed. An error is only logged, because
    /// the request must not report that change as failed.
    pub(super) async fn audit_after_commit(&self, entry: AuditEntry) {
        if let Err(error) =
            transact!(self.storage, |tx| Ok(tx.insert_audit_entry(entry.clone()).await?)).await
        {
            tracing::error!(?entry, error = error.to_string(), "the audit log lacks an entry");
        }
    }
}

pub(super) fn object_of(kind: Kind) -> Object {
    match kind {
        Kind::Topic => Object::Topic,
        Kind::Group => Object::Group,
        Kind::Token => Object::Token,
    }
}

/// The object that a change of the catalog was asked for.
pub(super) struct Subject<'a> {
    pub kind: Object,
    pub name: &'a str,
    /// How many messages the change discards.
    pub discarded: u64,
}

/// Stores `edit` together with its audit entries: an entry for the change to the named object since
/// `before`, and an entry for each group or token that has lost its access to that object.
pub(super) async fn save_catalog(
    tx: &mut Session,
    edit: CatalogEdit,
    before: &Catalog,
    by: &Caller,
    Subject { kind, name, discarded }: Subject<'_>,
) -> Result<Arc<Catalog>> {
    let after = tx.update_catalog(edit).await?;
    for (kind, name) in holders_that_lost_access(kind, name, [before, &after]) {
        if let Some(entry) = entry_for_change(by, kind, &name, [before, &after]) {
            tx.insert_audit_entry(entry).await?;
        }
    }
    if let Some(mut entry) = entry_for_change(by, kind, name, [before, &after]) {
        entry.count = (discarded > 0).then_some(discarded);
        tx.insert_audit_entry(entry).await?;
    }
    Ok(after)
}

/// The groups and tokens that named the object in `before`, and whose specs have changed since.
fn holders_that_lost_access(
    kind: Object,
    name: &str,
    [before, after]: [&Catalog; 2],
) -> Vec<(Object, Name)> {
    let kind = match kind {
        Object::Topic => Kind::Topic,
        Object::Group => Kind::Group,
        _ => return Vec::new(),
    };
    let groups = grants::groups_naming(before, kind, name).into_iter();
    let groups =
        groups.filter(|old| after.groups.get(&old.name).is_some_and(|it| it.spec != old.spec));
    let tokens = before.tokens_naming(kind, name).into_iter();
    let tokens =
        tokens.filter(|old| after.tokens.get(&old.name).is_some_and(|it| it.spec != old.spec));
    let groups = groups.map(|it| (Object::Group, it.name.clone()));
    groups.chain(tokens.map(|it| (Object::Token, it.name.clone()))).collect()
}

/// The entry that describes how an object differs between two catalogs. `None` if it is unchanged.
fn entry_for_change(
    by: &Caller,
    kind: Object,
    name: &str,
    [before, after]: [&Catalog; 2],
) -> Option<AuditEntry> {
    let (old, new) = (audited_fields(before, kind, name), audited_fields(after, kind, name));
    let deed = match (&old, &new) {
        _ if old == new => return None,
        (Value::Null, _) => Deed::Create,
        (_, Value::Null) => Deed::Delete,
        _ if new["manager"]["orphaned"] == true && old["manager"]["orphaned"] == false => {
            Deed::Orphan
        }
        _ => Deed::Update,
    };
    let mut entry = AuditEntry::new(by.audit_name(before), deed, kind, name);
    entry.detail = match deed {
        Deed::Update => truncate_detail(describe_changes(&old, &new)),
        Deed::Create if kind == Object::User => {
            truncate_detail(format!("role: {}; applications: {}", new["role"], new["applications"]))
        }
        _ => [new, old].iter().find_map(|it| it["manager"]["name"].as_str()).unwrap_or("").into(),
    };
    Some(entry)
}

/// An object's spec and manager as JSON, or null if the object does not exist. Values that stand
/// for secrets are included only so that their change is noticed.
fn audited_fields(catalog: &Catalog, kind: Object, name: &str) -> Value {
    if catalog.unreadable(kind, name).is_some() {
        return json!({});
    }
    let Catalog { topics, groups, tokens, applications, users, .. } = catalog;
    let parts = match kind {
        Object::Topic => topics.get(name).map(|it| (json!(it.spec), "manager", json!(it.manager))),
        Object::Group => {
            groups.get(name).map(|it| (group_fields(it), "manager", json!(it.manager)))
        }
        Object::Token => tokens.get(name).map(|it| (json!(it.spec), "manager", json!(it.manager))),
        Object::User => {
            users.get(name).map(|it| (json!(it.spec), "password", json!(it.credential)))
        }
        _ => applications.get(name).map(|it| (json!(it.spec), "manager", Value::Null)),
    };
    parts.map_or(Value::Null, |(mut spec, name, value)| {
        spec[name] = value;
        spec
    })
}

/// A group's spec and state. `paused` is the state, which a pause and a resume change.
fn group_fields(group: &Group) -> Value {
    let mut fields = json!(group.spec);
    fields["spec.paused"] = group.spec.paused.into();
    fields["paused"] = group.paused.into();
    fields
}

fn describe_changes(old: &Value, new: &Value) -> String {
    let objects = [old, new].into_iter().filter_map(Value::as_object);
    let names: BTreeSet<_> = objects.flat_map(|object| object.keys()).collect();
    let changed = names.into_iter().filter(|name| old[name] != new[name]);
    let lines = changed.map(|name| match name.as_str() {
        "password" | "sha256" => format!("{name} changed"),
        _ => format!("{name}: {} → {}", old[name], new[name]),
    });
    Vec::from_iter(lines).join("; ")
}

/// Cuts an entry's detail to the limit for a text.
pub(super) fn truncate_detail(mut detail: String) -> String {
    if detail.len() > limits::TEXT_BYTES {
        detail.truncate(detail.floor_char_boundary(limits::TEXT_BYTES));
        detail.push('…');
    }
    detail
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_shows_its_values_unless_they_are_secret() {
        let old = json!({"owner": "ann", "paused": false, "sha256": "aa", "lease": "30s"});
        let new = json!({"paused": true, "sha256": "bb", "lease": "30s"});
        assert_eq!(
            describe_changes(&old, &new),
            r#"owner: "ann" → null; paused: false → true; sha256 changed"#
        );
    }
}
