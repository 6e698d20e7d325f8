//! Which messages a subscription wants: its `tags` and its SQL-92 `filter`. No I/O.
//!
//! `parse` turns the text into a `condition`, which is then asked about each message. `like` and
//! `number` hold the two kinds of comparison that take some care.

mod condition;
mod like;
mod number;
mod parse;
#[cfg(test)]
mod tests;
mod tokens;

use std::collections::BTreeSet;

use rowmq_api::Invalid;

use self::condition::{Condition, Fields};

/// A subscription's `tags` and `filter`, ready to be asked about messages.
#[derive(Debug)]
pub struct Selector {
    tags: Option<BTreeSet<String>>,
    condition: Option<Condition>,
}

impl Selector {
    /// `None` if there is nothing to check, so that such a subscription pays nothing.
    pub fn new(tags: &[String], filter: Option<&str>) -> Result<Option<Self>, Invalid> {
        let tags = wanted_tags(tags);
        let condition = filter
            .filter(|text| !text.trim().is_empty())
            .map(parse::condition)
            .transpose()
            .map_err(|fault| Invalid::new("filter", fault.to_string()))?;
        Ok((tags.is_some() || condition.is_some()).then_some(Self { tags, condition }))
    }

    /// `headers` must be sorted by name.
    pub fn passes(&self, tag: Option<&str>, key: Option<&str>, headers: &[(&str, &str)]) -> bool {
        let fields = Fields { tag, key, headers };
        self.tags.as_ref().is_none_or(|tags| tag.is_some_and(|tag| tags.contains(tag)))
            && self.condition.as_ref().is_none_or(|filter| filter.truth(&fields) == Some(true))
    }
}

/// `None` stands for every message, with a tag or without.
fn wanted_tags(entries: &[String]) -> Option<BTreeSet<String>> {
    let mut tags = BTreeSet::new();
    for entry in entries {
        if entry.contains("||") {
            tags.extend(entry.split("||").map(|part| part.trim().to_owned()));
        } else {
            tags.insert(entry.clone());
        }
    }
    tags.remove("");
    (!tags.is_empty() && !tags.contains("*")).then_some(tags)
}
