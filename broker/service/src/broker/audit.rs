//! Recording who changed what. An entry commits with its change, unless that takes several commits.

use std::{collections::BTreeSet, sync::Arc};

use rowmq_api::{Audit, AuditEntry, AuditQuery, Deed, Kind, Name, Object, limits};
use rowmq_commit::{Result, transact};
use rowmq_engine::NEVER;
use rowmq_store::{Catalog, CatalogEdit, Session};
use serde_json::{Value, json};

use super::{Broker, Caller, Right, access::grants, publish::page_start};

const PAGE: u32 = 100;

impl Broker {
    pub async fn audit_log(&self, caller: &Caller, query: &AuditQuery) -> Result<Audit> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Administer)?;
        let before = query.cursor.as_deref().map_or(Ok(NEVER), |it| page_start(Some(it)))?;
        let (limit, mut page) = (query.limit.unwrap_or(PAGE), Audit::default());
        let mut rows = session.audit_log(query.name.as_deref(), before, limit + 1).await?;
        if rows.len() > limit as usize {
            rows.pop();
            page.next = rows.last().map(|(id, _)| id.to_string());
        }
        page.entries = rows.into_iter().map(|(_, entry)| entry).collect();
        Ok(page)
    }

    pub(super) fn entry(
        &self,
        by: &Caller,
        deed: Deed,
        kind: Object,
        name: impl ToString,
    ) -> AuditEntry {
        AuditEntry::new(by.title(&self.storage.cached_catalog()), deed, kind, name)
    }

    /// For what has been committed already, and so must not be reported as failed.
    pub(super) async fn audit_afterwards(&self, entry: AuditEntry) {
        if let Err(error) = transact!(self.storage, |tx| Ok(tx.audit(entry.clone()).await?)).await {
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

/// Stores `edit` together with the entries for what it has done since `before` to one object, and
/// to the groups and tokens that have lost their access to that object.
pub(super) async fn save_catalog(
    tx: &mut Session,
    edit: CatalogEdit,
    before: &Catalog,
    by: &Caller,
    kind: Object,
    name: &str,
) -> Result<Arc<Catalog>> {
    let after = tx.save_catalog(edit).await?;
    for (kind, name) in narrowed(kind, name, [before, &after]) {
        if let Some(entry) = difference(by, kind, &name, [before, &after]) {
            tx.audit(entry).await?;
        }
    }
    if let Some(entry) = difference(by, kind, name, [before, &after]) {
        tx.audit(entry).await?;
    }
    Ok(after)
}

/// The groups and tokens that named an object, and no longer do.
fn narrowed(kind: Object, name: &str, [before, after]: [&Catalog; 2]) -> Vec<(Object, Name)> {
    let kind = match kind {
        Object::Topic => Kind::Topic,
        Object::Group => Kind::Group,
        _ => return Vec::new(),
    };
    let groups = grants::groups_naming(before, kind, name).into_iter();
    let groups =
        groups.filter(|old| after.groups.get(&old.name).is_some_and(|it| it.spec != old.spec));
    let tokens = grants::tokens_naming(before, kind, name).into_iter();
    let tokens =
        tokens.filter(|old| after.tokens.get(&old.name).is_some_and(|it| it.spec != old.spec));
    let groups = groups.map(|it| (Object::Group, it.name.clone()));
    groups.chain(tokens.map(|it| (Object::Token, it.name.clone()))).collect()
}

/// The entry for what has become of one object between two catalogs, unless that is nothing.
fn difference(
    by: &Caller,
    kind: Object,
    name: &str,
    [before, after]: [&Catalog; 2],
) -> Option<AuditEntry> {
    let (old, new) = (fields(before, kind, name), fields(after, kind, name));
    let deed = match (&old, &new) {
        _ if old == new => return None,
        (Value::Null, _) => Deed::Create,
        (_, Value::Null) => Deed::Delete,
        _ if new["manager"]["orphaned"] == true && old["manager"]["orphaned"] == false => {
            Deed::Orphan
        }
        _ => Deed::Update,
    };
    let mut entry = AuditEntry::new(by.title(before), deed, kind, name);
    entry.detail = match deed {
        Deed::Update => shortened(changes(&old, &new)),
        _ => [new, old].iter().find_map(|it| it["manager"]["name"].as_str()).unwrap_or("").into(),
    };
    Some(entry)
}

/// An object's spec, with its manager. A secret is there only so that its change shows.
fn fields(catalog: &Catalog, kind: Object, name: &str) -> Value {
    if catalog.unreadable(kind, name).is_some() {
        return json!({});
    }
    let Catalog { topics, groups, tokens, applications, users, .. } = catalog;
    let parts = match kind {
        Object::Topic => topics.get(name).map(|it| (json!(it.spec), "manager", json!(it.manager))),
        Object::Group => groups.get(name).map(|it| (json!(it.spec), "manager", json!(it.manager))),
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

fn changes(old: &Value, new: &Value) -> String {
    let objects = [old, new].into_iter().filter_map(Value::as_object);
    let names: BTreeSet<_> = objects.flat_map(|object| object.keys()).collect();
    let changed = names.into_iter().filter(|name| old[name] != new[name]);
    let lines = changed.map(|name| match name.as_str() {
        "password" | "sha256" => format!("{name} changed"),
        _ => format!("{name}: {} → {}", old[name], new[name]),
    });
    Vec::from_iter(lines).join("; ")
}

pub(super) fn shortened(mut detail: String) -> String {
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
            changes(&old, &new),
            r#"owner: "ann" → null; paused: false → true; sha256 changed"#
        );
    }
}
