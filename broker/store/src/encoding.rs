//! Messages and the engine's state are stored as their format's version byte followed by postcard.
//! Configuration is stored as JSON, which people can read in a SQL shell.

mod json;
pub(crate) mod span_as_millis;

use bytes::Bytes;
use rowmq_engine::CursorState;
use serde::{Deserialize, Serialize};

pub(crate) use self::json::{from_json, rewrite_json, to_json};
use crate::{Error, Result};

/// The version of each format. Postcard has no field names, so any change to a stored type needs a
/// new version of its format, a [`Feature`](crate::Feature), and a reader for the older versions.
const VERSIONS: [(&str, u8); 11] = [
    ("message", 1),
    ("lease", 1),
    ("lease index", 1),
    ("lane", 1),
    ("page", 1),
    ("dismissal", 1),
    ("reason", 1),
    ("group state", 1),
    ("transaction", 1),
    ("answer", 1),
    ("tombstones", 1),
];

/// The latest version of a row of the log. `log_row` frames those rows itself, without postcard.
pub(crate) const COMPRESSED_SEGMENT: u8 = 2;

/// The latest version of a cursor's state: version 1, followed by the summary of its lease index. A
/// cursor without indexed leases is always stored as version 1.
const INDEXED_CURSOR: u8 = 2;

fn version(format: &'static str) -> Result<u8> {
    let found = VERSIONS.iter().find(|(name, _)| *name == format);
    found.map(|(_, version)| *version).ok_or(Error::Damaged(format))
}

/// Each format with the latest version that this broker reads.
pub(crate) fn versions() -> impl Iterator<Item = (&'static str, u8)> {
    VERSIONS.into_iter().chain([("cursor", INDEXED_CURSOR), ("segment", COMPRESSED_SEGMENT)])
}

pub(crate) fn encode(format: &'static str, value: &impl Serialize) -> Result<Bytes> {
    encode_with_capacity(format, value, 0).map(Bytes::from)
}

/// Like [`encode`], with spare capacity for `extra_bytes` that the caller appends.
pub(crate) fn encode_with_capacity(
    format: &'static str,
    value: &impl Serialize,
    extra_bytes: usize,
) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(64 + extra_bytes);
    bytes.push(version(format)?);
    postcard::to_extend(value, bytes).map_err(|_| Error::Damaged(format))
}

pub(crate) fn encode_cursor(state: &CursorState) -> Result<Bytes> {
    let bytes = Vec::with_capacity(128);
    let encoded = match &state.lease_index {
        None => postcard::to_extend(&(1_u8, state), bytes),
        Some(index) => postcard::to_extend(&(INDEXED_CURSOR, state, index), bytes),
    };
    encoded.map(Bytes::from).map_err(|_| Error::Damaged("cursor"))
}

pub(crate) fn decode_cursor(bytes: &[u8]) -> Result<CursorState> {
    let state = match bytes {
        [1, rest @ ..] => postcard::from_bytes(rest).ok(),
        [INDEXED_CURSOR, rest @ ..] => {
            postcard::from_bytes::<(CursorState, _)>(rest).ok().map(|(mut state, index)| {
                state.lease_index = Some(index);
                state
            })
        }
        _ => None,
    };
    state.ok_or(Error::Damaged("cursor"))
}

pub(crate) fn decode<'a, T: Deserialize<'a>>(format: &'static str, bytes: &'a [u8]) -> Result<T> {
    decode_prefix(format, bytes).map(|(value, _)| value)
}

/// Returns the value and the bytes after it.
pub(crate) fn decode_prefix<'a, T: Deserialize<'a>>(
    format: &'static str,
    bytes: &'a [u8],
) -> Result<(T, &'a [u8])> {
    let bytes = bytes.strip_prefix(&[version(format)?]).ok_or(Error::Damaged(format))?;
    postcard::take_from_bytes(bytes).map_err(|_| Error::Damaged(format))
}
