//! A statement's text and its values. Values are always bound, and never become a part of the text.

use std::{borrow::Cow, fmt::Write};

use super::{Dialect, Value};

/// The most values of a list in one statement. A longer list is sent in several statements.
pub(crate) const LIST_VALUES: usize = 512;

/// A template with a `?` for each value, and at most one `(?...)` for a list.
#[derive(Clone, Debug)]
pub(crate) struct Sql {
    template: Cow<'static, str>,
    values: Vec<Value>,
    list: Option<Vec<Value>>,
}

impl Sql {
    pub fn new(template: impl Into<Cow<'static, str>>, values: Vec<Value>) -> Self {
        Self { template: template.into(), values, list: None }
    }

    /// Sets the values of `(?...)`. The statement runs once for each part of a long list, and not
    /// at all for an empty list.
    pub fn with_list<V: Into<Value>>(self, list: impl IntoIterator<Item = V>) -> Self {
        Self { list: Some(list.into_iter().map(Into::into).collect()), ..self }
    }

    /// The text and the bound values of each statement to run.
    pub fn render(&self, dialect: Dialect) -> Vec<(String, Vec<Value>)> {
        let template = dialect.expand(&self.template);
        let render = |list| fill(dialect, &template, &self.values, list);
        match &self.list {
            None => vec![render(&[])],
            Some(list) => list.chunks(LIST_VALUES).map(render).collect(),
        }
    }
}

fn fill(
    dialect: Dialect,
    template: &str,
    values: &[Value],
    list: &[Value],
) -> (String, Vec<Value>) {
    let mut pieces = template.split('?');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    let (mut bound, mut values) = (Vec::new(), values.iter());
    let mut bind = |text: &mut String, value: Option<&Value>| {
        bound.extend(value.cloned());
        match dialect {
            Dialect::Postgres => drop(write!(text, "${}", bound.len())),
            _ => text.push('?'),
        }
    };
    for piece in pieces {
        let Some(piece) = piece.strip_prefix("...") else {
            bind(&mut text, values.next());
            text.push_str(piece);
            continue;
        };
        // Pad the list to a power of two by repeating its last value. Each length is another
        // prepared statement, and this keeps their number small.
        for index in 0..list.len().next_power_of_two() {
            text.push_str(if index == 0 { "" } else { ", " });
            bind(&mut text, list.get(index).or(list.last()));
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
        assert_eq!(sql.render(Dialect::Postgres), [(text, values![1, 4, 5, 6, 6, 9])]);
    }

    #[test]
    fn a_list_decides_how_often_a_statement_runs() {
        let runs =
            |length| Sql::new("(?...)", vec![]).with_list(0..length).render(Dialect::MySql).len();
        assert_eq!([0, 1, 512, 513].map(runs), [0, 1, 1, 2]);
    }
}
