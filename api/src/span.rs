use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{
    Invalid,
    invalid::{excerpt, parsed_as},
    schema::inline_schema,
};

const UNITS: [(&str, i64); 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// A length of time in whole milliseconds, written as `250ms`, `30s`, `1h30m` or `7d`.
///
/// Parsing saturates, so whatever passes the schema's pattern also decodes; validation then
/// refuses what is too long for its field.
///
/// ```
/// let span: rowmq_api::Span = "90m".parse().unwrap();
/// assert_eq!(span.to_string(), "1h30m");
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(i64);

impl Span {
    pub const ZERO: Self = Self(0);
    pub const MILLISECOND: Self = Self(1);
    pub(crate) const PATTERN: &str = "([0-9]+(ms|s|m|h|d))+";

    /// Negative lengths count as zero.
    pub const fn from_millis(millis: i64) -> Self {
        Self(if millis < 0 { 0 } else { millis })
    }

    pub const fn from_secs(secs: i64) -> Self {
        Self::from_millis(secs.saturating_mul(1000))
    }

    pub const fn millis(self) -> i64 {
        self.0
    }

    pub const fn duration(self) -> Duration {
        Duration::from_millis(self.0.unsigned_abs())
    }
}

/// Rounds up, so that a delay is never shortened.
impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(i64::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(i64::MAX))
    }
}

impl From<Span> for Duration {
    fn from(span: Span) -> Self {
        span.duration()
    }
}

impl FromStr for Span {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        parse(text).ok_or_else(|| {
            let text = excerpt(text);
            Invalid::new("", format!("{text:?} is not a duration; write 250ms, 30s, 1h30m or 7d"))
        })
    }
}

fn parse(mut rest: &str) -> Option<Span> {
    let mut total = 0_i64;
    loop {
        let (digits, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
        let unit_end = tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len());
        let (unit, tail) = tail.split_at(unit_end);
        let (_, millis) = UNITS.iter().find(|(name, _)| *name == unit && !digits.is_empty())?;
        total = total.saturating_add(digits.parse().unwrap_or(i64::MAX).saturating_mul(*millis));
        if tail.is_empty() {
            return Some(Span(total));
        }
        rest = tail;
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        parsed_as(from, "a duration such as 30s")
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == 0 {
            return f.write_str("0s");
        }
        let mut rest = self.0;
        for (unit, millis) in UNITS {
            if rest >= millis {
                write!(f, "{}{unit}", rest / millis)?;
                rest %= millis;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

inline_schema!(Span, {
    "type": "string",
    "maxLength": 64,
    "pattern": format!("^{}$", Self::PATTERN),
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_round_trips() {
        for (text, millis) in [
            ("0s", 0),
            ("250ms", 250),
            ("1h30m", 5_400_000),
            ("7d", 604_800_000),
            ("1m1ms", 60_001),
        ] {
            assert_eq!(text.parse(), Ok(Span::from_millis(millis)));
            assert_eq!(Span::from_millis(millis).to_string(), text);
        }
    }

    #[test]
    fn other_text_is_refused() {
        for text in ["", "5", "s", "-1s", "1.5s", "1 s", "1S", "1w", "1h30", "１s"] {
            assert!(text.parse::<Span>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn huge_values_saturate_and_never_wrap() {
        for text in ["9223372036854775807ms1ms", "99999999999999999999999d", "106751991168d"] {
            assert_eq!(text.parse(), Ok(Span::from_millis(i64::MAX)));
        }
    }

    #[test]
    fn fuzzed_text_is_refused_or_round_trips() {
        rowmq_fuzz::fuzz(&["250ms", "1h30m", "36500d23h59m59s999ms"], |bytes| {
            if let Ok(span) = String::from_utf8_lossy(bytes).parse::<Span>() {
                assert_eq!(span.to_string().parse(), Ok(span));
            }
        });
    }
}
