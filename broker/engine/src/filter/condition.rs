//! A parsed filter, and its evaluation for one message. `None` stands for SQL's unknown.

use std::cmp::Ordering;

use super::like::Pattern;
use super::number::Number;

/// What a filter may see of a message.
pub(super) struct Fields<'a> {
    pub tag: Option<&'a str>,
    pub key: Option<&'a str>,
    /// Sorted by name.
    pub headers: &'a [(&'a str, &'a str)],
}

/// Chains of `AND` and `OR` are flat, so the depth of the tree follows the nesting of the text.
#[derive(Debug)]
pub(super) enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    Compare(Operand, Operator, Operand),
    In(Operand, Vec<Operand>),
    Like(Operand, Pattern),
    IsNull(Operand),
    IsTrue(Operand),
}

#[derive(Clone, Debug)]
pub(super) enum Operand {
    Tag,
    Key,
    Header(String),
    Text(String),
    Number(Number),
    Boolean(bool),
    Null,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Operator {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

impl Condition {
    pub(super) fn evaluate(&self, fields: &Fields) -> Option<bool> {
        match self {
            Self::All(parts) => decided_by(false, parts.iter().map(|part| part.evaluate(fields))),
            Self::Any(parts) => decided_by(true, parts.iter().map(|part| part.evaluate(fields))),
            Self::Not(inner) => inner.evaluate(fields).map(|truth| !truth),
            Self::Compare(left, operator, right) => operator.apply(left, right, fields),
            Self::In(value, list) => {
                decided_by(true, list.iter().map(|item| Operator::Equal.apply(value, item, fields)))
            }
            Self::Like(value, pattern) => value.text(fields).map(|text| pattern.matches(text)),
            Self::IsNull(Operand::Number(_) | Operand::Boolean(_)) => Some(false),
            Self::IsNull(value) => Some(value.text(fields).is_none()),
            Self::IsTrue(value) => value.boolean(fields),
        }
    }
}

/// SQL's `OR` when `decisive` is true, and its `AND` when it is false.
fn decided_by(decisive: bool, truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut otherwise = Some(!decisive);
    for truth in truths {
        match truth {
            Some(truth) if truth == decisive => return Some(decisive),
            Some(_) => {}
            None => otherwise = None,
        }
    }
    otherwise
}

impl Operator {
    pub(super) fn orders(self) -> bool {
        !matches!(self, Self::Equal | Self::NotEqual)
    }

    fn apply(self, left: &Operand, right: &Operand, fields: &Fields) -> Option<bool> {
        let either = |is: fn(&Operand) -> bool| is(left) || is(right);
        let ordering = if self.orders() || either(|side| matches!(side, Operand::Number(_))) {
            left.number(fields)?.compare(right.number(fields)?)?
        } else if either(|side| matches!(side, Operand::Boolean(_))) {
            left.boolean(fields)?.cmp(&right.boolean(fields)?)
        } else {
            left.text(fields)?.cmp(right.text(fields)?)
        };
        Some(self.accepts(ordering))
    }

    fn accepts(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::Less => ordering.is_lt(),
            Self::AtMost => ordering.is_le(),
            Self::Greater => ordering.is_gt(),
            Self::AtLeast => ordering.is_ge(),
        }
    }
}

impl Operand {
    fn text<'a>(&'a self, fields: &Fields<'a>) -> Option<&'a str> {
        match self {
            Self::Tag => fields.tag,
            Self::Key => fields.key,
            Self::Header(wanted) => {
                let found = fields.headers.binary_search_by_key(&wanted.as_str(), |(name, _)| name);
                found.ok().map(|index| fields.headers[index].1)
            }
            Self::Text(text) => Some(text),
            Self::Number(_) | Self::Boolean(_) | Self::Null => None,
        }
    }

    fn number(&self, fields: &Fields) -> Option<Number> {
        match self {
            Self::Number(number) => Some(*number),
            _ => Number::read(self.text(fields)?),
        }
    }

    fn boolean(&self, fields: &Fields) -> Option<bool> {
        if let Self::Boolean(boolean) = self {
            return Some(*boolean);
        }
        let text = self.text(fields)?;
        let is_true = text.eq_ignore_ascii_case("true");
        (is_true || text.eq_ignore_ascii_case("false")).then_some(is_true)
    }
}
