//! Versions of editable objects, and the conditions that a write can put on them.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};

use crate::{Code, Invalid, Problem, invalid::parsed, schema::inline_schema};

/// Identifies one state of an object. Versions have no order. In quotes, it is the object's `ETag`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(u64);

inline_schema!(Version, {"type": "string", "pattern": "^[0-9a-f]{16}$"});

impl Version {
    /// The version of the state that `bytes` describe.
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        let hash = Sha256::digest(bytes);
        Self(hash.iter().take(8).fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }
}

impl FromStr for Version {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_hex = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        let digits = Some(text).filter(|text| text.len() == 16 && text.bytes().all(is_hex));
        digits
            .and_then(|digits| u64::from_str_radix(digits, 16).ok())
            .map(Self)
            .ok_or_else(|| Invalid::new("", "is not a version that a broker returned"))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl Serialize for Version {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Version {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        parsed(from)
    }
}

/// The state in which a write expects to find its object.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precondition {
    /// The write is made in any state.
    #[default]
    None,
    /// `If-Match: *`.
    Exists,
    /// `If-None-Match: *`.
    Absent,
    /// `If-Match` with a list of versions. The object must have one of them.
    OneOf(Vec<Version>),
}

impl From<Version> for Precondition {
    fn from(version: Version) -> Self {
        Self::OneOf(vec![version])
    }
}

impl Precondition {
    /// Checks the `current` version, which is `None` for a missing object. `object` names it in the
    /// refusal, as in `topic orders`.
    pub fn check(
        &self,
        object: impl fmt::Display,
        current: Option<Version>,
    ) -> Result<(), Problem> {
        let fault = match (self, current) {
            (Self::Exists | Self::OneOf(_), None) => "no longer exists",
            (Self::Absent, Some(_)) => "already exists",
            (Self::OneOf(expected), Some(current)) if !expected.contains(&current) => {
                "has changed since it was read"
            }
            _ => return Ok(()),
        };
        Err(Problem::new(Code::PreconditionFailed, format!("{object} {fault}")))
    }
}
