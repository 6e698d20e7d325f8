//! A statement's text and its values, which stay apart from the text.

use std::borrow::Cow;

use super::{Dialect, Value};

/// The most values of a list in one statement. A longer list is sent in several statements.
pub(crate) const LIST_VALUES: usize = 512;
/// The shards of an index on TiDB. It is a prime, so that the first ids of batches of one size
/// reach all shards.
pub(crate) const SHARDS: i64 = 17;

/// What a transaction does when a row that it wants to lock is locked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LockWait {
    /// It waits for up to 1 s.
    #[default]
    Wait,
    /// It fails at once with [`Error::Contended`](crate::Error::Contended).
    NoWait,
}

/// A template with a `?` for each value, and at most one `(?...)` for a list.
#[derive(Clone, Debug)]
pub(crate) struct Sql {
    template: Cow<'static, str>,
    values: Vec<Value>,
    list: Option<Vec<Value>>,
    list_form: ListForm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ListForm {
    Plain,
    /// The statement must get no value twice.
    Ids,
    /// Each number is sent as a pair of its shard and itself.
    WithShards,
}

impl Sql {
    pub fn new(template: impl Into<Cow<'static, str>>, values: Vec<Value>) -> Self {
        Self { template: template.into(), values, list: None, list_form: ListForm::Plain }
    }

    /// Sets the values of `(?...)`. The statement runs once for each part of a long list, and not
    /// at all for an empty list.
    pub fn with_list<V: Into<Value>>(self, list: impl IntoIterator<Item = V>) -> Self {
        Self { list: Some(list.into_iter().map(Into::into).collect()), ..self }
    }

    /// Like [`Self::with_list`], for a statement that must get no id twice.
    pub fn with_ids<V: Into<Value>>(self, ids: impl IntoIterator<Item = V>) -> Self {
        Self { list_form: ListForm::Ids, ..self.with_list(ids) }
    }

    /// Sends each number of the list as a pair of its shard and itself.
    pub fn with_shards(self) -> Self {
        Self { list_form: ListForm::WithShards, ..self }
    }

    pub fn contains(&self, text: &str) -> bool {
        self.template.contains(text)
    }

    /// Replaces the first `old` in the template.
    pub fn replace(self, old: &str, new: &str) -> Self {
        Self { template: self.template.replacen(old, new, 1).into(), ..self }
    }

    /// Adds `condition` to a statement that ends with its only `WHERE` clause.
    pub fn with_condition(self, condition: &str) -> Self {
        let template = self.template.replacen(" WHERE ", &format!(" WHERE {condition} AND ("), 1);
        Self { template: (template + ")").into(), ..self }
    }

    /// The length of the list, if there is one.
    pub fn list_len(&self) -> Option<usize> {
        self.list.as_ref().map(Vec::len)
    }

    pub fn statement_count(&self) -> usize {
        self.list_len().map_or(1, |length| length.div_ceil(LIST_VALUES))
    }

    /// The text and the bound values of each statement to run.
    pub fn render(&self, dialect: Dialect, lock_wait: LockWait) -> Vec<(String, Vec<Value>)> {
        if self.statement_count() == 0 {
            return Vec::new();
        }
        let mut template = dialect.expand(&self.template);
        if lock_wait == LockWait::NoWait {
            template = template.replace("FOR UPDATE", "FOR UPDATE NOWAIT");
        }
        let render = |list: &[Value]| {
            let mut padded = padded(list.iter().cloned());
            // Only PostgreSQL joins with such a list. No row has the id 0.
            if self.list_form == ListForm::Ids && dialect == Dialect::Postgres {
                padded[list.len()..].fill(Value::Int(0));
            }
            fill(dialect, &template, &self.values, padded, self.list_form)
        };
        match &self.list {
            None => vec![render(&[])],
            Some(list) => list.chunks(LIST_VALUES).map(render).collect(),
        }
    }
}

/// `count` question marks, with commas between them.
pub(crate) fn placeholders(count: usize) -> String {
    vec!["?"; count].join(", ")
}

/// Pads a list to a power of two by repeating its last value. Each length is another prepared
/// statement, and this keeps their number small.
pub(crate) fn padded<V: Into<Value>>(list: impl IntoIterator<Item = V>) -> Vec<Value> {
    let mut list: Vec<Value> = list.into_iter().map(Into::into).collect();
    if let Some(last) = list.last().cloned() {
        list.resize(list.len().next_power_of_two(), last);
    }
    list
}

fn fill(
    dialect: Dialect,
    template: &str,
    values: &[Value],
    mut list: Vec<Value>,
    list_form: ListForm,
) -> (String, Vec<Value>) {
    let mut pieces = template.split('?');
    let mut text = String::with_capacity(template.len() + 4 * values.len() + 12 * list.len());
    text.extend(pieces.next());
    let mut bound = Vec::with_capacity(values.len() + list.len());
    let mut values = values.iter();
    let mut bind = |text: &mut String, value: Option<Value>| {
        bound.extend(value);
        match dialect {
            Dialect::Postgres => text.extend(["$", itoa::Buffer::new().format(bound.len())]),
            _ => text.push('?'),
        }
    };
    for piece in pieces {
        let Some(piece) = piece.strip_prefix("...") else {
            bind(&mut text, values.next().cloned());
            text.push_str(piece);
            continue;
        };
        for (index, value) in list.drain(..).enumerate() {
            text.push_str(if index == 0 { "" } else { ", " });
            if let (ListForm::WithShards, Value::Int(number)) = (list_form, &value) {
                text.push('(');
                bind(&mut text, Some(Value::Int(number % SHARDS)));
                text.push_str(", ");
                bind(&mut text, Some(value));
                text.push(')');
            } else {
                bind(&mut text, Some(value));
            }
        }
        text.push_str(piece);
    }
    (text, bound)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::values;

    #[test]
    fn a_list_is_padded_and_numbered_in_place() {
        let sql =
            Sql::new("a = ? AND b IN (?...) AND c = ? {lock}", values![1, 9]).with_list([4, 5, 6]);
        let text = "a = $1 AND b IN ($2, $3, $4, $5) AND c = $6 FOR UPDATE".to_owned();
        assert_eq!(
            sql.render(Dialect::Postgres, LockWait::Wait),
            [(text, values![1, 4, 5, 6, 6, 9])]
        );
    }

    #[test]
    fn a_list_can_have_shards() {
        let sql = Sql::new("IN (?...)", vec![]).with_list([18, 36]).with_shards();
        let expected = ("IN ((?, ?), (?, ?))".to_owned(), values![1, 18, 2, 36]);
        assert_eq!(sql.render(Dialect::MySql, LockWait::Wait), [expected]);
    }

    #[test]
    fn a_list_decides_how_often_a_statement_runs() {
        let sql = |length| Sql::new("(?...)", vec![]).with_list(0..length);
        let runs = |length| sql(length).render(Dialect::MySql, LockWait::Wait).len();
        assert_eq!([0, 1, 512, 513].map(runs), [0, 1, 1, 2]);
    }
}
