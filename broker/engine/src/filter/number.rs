//! Numbers read from text. Integers stay exact: a float cannot tell two 64-bit ids apart.

use std::cmp::Ordering;

#[derive(Clone, Copy, Debug)]
pub(super) enum Number {
    /// Wider than a literal, so that an unsigned 64-bit value is exact too.
    Integer(i128),
    /// Always finite.
    Decimal(f64),
}

impl Number {
    /// Reads a message's value.
    pub(super) fn read(text: &str) -> Option<Self> {
        text.parse().ok().map(Self::Integer).or_else(|| Self::decimal(text))
    }

    /// Reads a filter's literal, where an integer that overflows is a mistake and not a decimal.
    pub(super) fn literal(text: &str) -> Option<Self> {
        if text.contains(['.', 'e', 'E']) {
            return Self::decimal(text);
        }
        text.parse::<i64>().ok().map(|integer| Self::Integer(integer.into()))
    }

    fn decimal(text: &str) -> Option<Self> {
        text.parse().ok().filter(|decimal: &f64| decimal.is_finite()).map(Self::Decimal)
    }

    pub(super) fn compare(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Integer(left), Self::Integer(right)) => Some(left.cmp(&right)),
            (Self::Decimal(left), Self::Decimal(right)) => left.partial_cmp(&right),
            // Rounding the integer can only make a false tie, and a tie means `right` is whole.
            (Self::Integer(left), Self::Decimal(right)) => {
                Some((left as f64).partial_cmp(&right)?.then(left.cmp(&(right as i128))))
            }
            (Self::Decimal(_), Self::Integer(_)) => other.compare(self).map(Ordering::reverse),
        }
    }
}
