//! Joins two people's changes of one spec, and shows what the other has changed.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value};

use super::common::*;

/// The three states of a spec, or of a part of it. A missing part is null.
#[derive(Clone, Copy)]
pub(super) struct Conflict<'a> {
    /// What was stored when the form was opened.
    pub base: &'a Value,
    /// What the form would have stored.
    pub mine: &'a Value,
    /// What is stored now.
    pub theirs: &'a Value,
}

impl<'a> Conflict<'a> {
    /// The spec with both changes. Where both have changed one value, it has the form's.
    pub fn merged(self) -> Value {
        if self.mine == self.base {
            return self.theirs.clone();
        }
        if self.theirs == self.base {
            return self.mine.clone();
        }
        let Some(parts) = self.parts() else { return self.mine.clone() };
        let merged = parts.into_iter().map(|(name, part)| (name.to_owned(), part.merged()));
        let merged = merged.filter(|(_, value)| !value.is_null());
        if self.mine.is_array() {
            return merged.map(|(_, value)| value).collect();
        }
        Some(Map::from_iter(merged)).filter(|it| !it.is_empty()).map_or(Value::Null, Value::Object)
    }

    /// The members of objects, or the subscriptions of lists by their topics. Any other value has
    /// no parts, and nor has a subscription that one side has removed.
    fn parts(self) -> Option<Vec<(&'a str, Self)>> {
        let all = [self.mine, self.theirs, self.base];
        let is_removed_subscription = all.iter().any(|it| it["topic"].is_string())
            && (self.mine.is_null() || self.theirs.is_null());
        let [mine, theirs, base] = all.map(members);
        let (mine, theirs, base) = (mine?, theirs?, base.filter(|_| !is_removed_subscription)?);
        let names = mine.iter().chain(&theirs).chain(&base).map(|(name, _)| *name);
        let by_name = [&mine, &theirs, &base].map(|it| BTreeMap::from_iter(it.iter().copied()));
        let part = |name| {
            let [mine, theirs, base] =
                by_name.each_ref().map(|it| it.get(name).copied().unwrap_or(&Value::Null));
            (name, Self { base, mine, theirs })
        };
        let mut seen = BTreeSet::new();
        Some(names.filter(|name| seen.insert(*name)).map(part).collect())
    }

    /// Adds the path and the states of each value that the other person has changed.
    fn collect_changes(self, path: String, changes: &mut Vec<(String, Self)>) {
        if self.theirs == self.base {
            return;
        }
        let Some(parts) = self.parts() else { return changes.push((path, self)) };
        for (name, part) in parts {
            let separator = if path.is_empty() { "" } else { "." };
            part.collect_changes(format!("{path}{separator}{name}"), changes);
        }
    }

    /// What the other person has changed. A value goes by its label in `form`, if it has one.
    pub fn table(self, form: &Form) -> Table {
        let mut changes = Vec::new();
        self.collect_changes(String::new(), &mut changes);
        let row = |(path, change): (String, Self)| {
            let of_subscription = path.strip_prefix("subscriptions.").and_then(|rest| {
                let (topic, part) = rest.rsplit_once('.')?;
                form.field(&format!("_{part}:{topic}"))
            });
            let label = form.field(&path).or(of_subscription).map_or(&path, |it| &it.label);
            let outcome = match change.merged() == *change.theirs {
                true => Item::badge(Tone::Good, t("Kept")),
                false => Item::badge(Tone::Bad, t("Replaced by yours")),
            };
            [Item::text(label), shown(change.theirs), outcome, shown(change.base)].map(Item::cell)
        };
        let headings = [t("Setting"), t("Stored now"), t("If you save"), t("When you began")];
        Table::new(t("Changed meanwhile"), headings, changes.into_iter().map(row)).when_empty(
            t("No setting differs. It may have been paused, given a new password or secret, or deleted and created again."),
            "",
        )
    }
}

fn members(value: &Value) -> Option<Vec<(&str, &Value)>> {
    match value {
        Value::Null => Some(Vec::new()),
        Value::Object(all) => Some(all.iter().map(|(name, it)| (name.as_str(), it)).collect()),
        Value::Array(all) if !all.is_empty() => {
            let named = all.iter().map(|it| Some((it["topic"].as_str()?, it)));
            named.take(rowmq_api::limits::SUBSCRIPTIONS + 1).collect()
        }
        _ => None,
    }
}

fn shown(value: &Value) -> Item {
    let mut field = Field::hidden("", "");
    field.set_json(value);
    Item::text(match field.value.as_str() {
        _ if value.is_boolean() => value.to_string(),
        "" => "–".into(),
        text => format::excerpt(text, 400),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn merged(base: Value, mine: Value, theirs: Value) -> Value {
        Conflict { base: &base, mine: &mine, theirs: &theirs }.merged()
    }

    #[test]
    fn each_side_keeps_the_values_that_only_it_has_changed() {
        assert_eq!(
            merged(
                json!({"owner": "a", "ttl": "1h", "lease": "1s"}),
                json!({"owner": "b", "ttl": "1h", "lease": "2s", "alerts": {"backlogAbove": 1}}),
                json!({"owner": "a", "lease": "3s", "alerts": {"deadLetters": 5}}),
            ),
            json!({"owner": "b", "lease": "2s", "alerts": {"backlogAbove": 1, "deadLetters": 5}})
        );
    }

    #[test]
    fn subscriptions_are_joined_by_their_topics() {
        assert_eq!(
            merged(
                json!([{"topic": "a"}, {"topic": "b"}, {"topic": "c"}, {"topic": "d"}]),
                json!([{"topic": "a", "tags": ["x"]}, {"topic": "c"}, {"topic": "d", "tags": ["y"]}]),
                json!([{"topic": "e"}, {"topic": "a", "filter": "f"}, {"topic": "b", "filter": "g"}]),
            ),
            json!([
                {"topic": "a", "tags": ["x"], "filter": "f"},
                {"topic": "d", "tags": ["y"]},
                {"topic": "e"},
            ])
        );
    }
}
