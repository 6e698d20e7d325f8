//! Which messages a subscription wants: its `tags` and its SQL-92 `filter`. No I/O.
//!
//! `parse` turns the text into a `condition`, which is evaluated for each message. `like` has
//! pattern matching, and `number` has the comparison of numbers.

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

/// A subscription's `tags` and `filter`, parsed.
#[derive(Debug)]
pub struct Selector {
    tags: Option<BTreeSet<String>>,
    condition: Option<Condition>,
}

impl Selector {
    /// Returns `None` if every message matches, so that such a subscription has no cost for
    /// filtering.
    pub fn new(tags: &[String], filter: Option<&str>) -> Result<Option<Self>, Invalid> {
        let tags = wanted_tags(tags);
        let condition = filter
            .filter(|text| !text.trim().is_empty())
            .map(parse::condition)
            .transpose()
            .map_err(|error| Invalid::new("filter", error.to_string()))?;
        Ok((tags.is_some() || condition.is_some()).then_some(Self { tags, condition }))
    }

    /// Whether the subscription wants a message. `headers` must be sorted by name.
    pub fn matches(&self, tag: Option<&str>, key: Option<&str>, headers: &[(&str, &str)]) -> bool {
        let fields = Fields { tag, key, headers };
        self.tags.as_ref().is_none_or(|tags| tag.is_some_and(|tag| tags.contains(tag)))
            && self.condition.as_ref().is_none_or(|filter| filter.evaluate(&fields) == Some(true))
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
