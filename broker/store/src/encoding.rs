//! Messages and the engine's state are stored as their format's version byte followed by postcard.
//! Configuration is stored as JSON, which people can read in a SQL shell.

mod json;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) use self::json::{from_json, rewrite_json, to_json};
use crate::{Error, Result};

/// The version of each format. Postcard has no field names, so any change to a stored type needs a
/// new version of its format, a [`Feature`](crate::Feature), and a reader for the older versions.
const VERSIONS: [(&str, u8); 10] = [
    ("message", 1),
    ("cursor", 1),
    ("lease", 1),
    ("lane", 1),
    ("page", 1),
    ("dismissal", 1),
    ("reason", 1),
    ("group state", 1),
    ("transaction", 1),
    ("answer", 1),
];

fn version(what: &'static str) -> Result<u8> {
    let found = VERSIONS.iter().find(|(format, _)| *format == what);
    found.map(|(_, version)| *version).ok_or(Error::Damaged(what))
}

/// Each format with the latest version that this broker reads.
pub(crate) fn versions() -> impl Iterator<Item = (&'static str, u8)> {
    VERSIONS.into_iter().chain([("segment", crate::bundle::COMPRESSED)])
}

pub(crate) fn pack(what: &'static str, value: &impl Serialize) -> Result<Bytes> {
    pack_with_room(what, value, 0).map(Bytes::from)
}

/// Leaves room for `more` bytes to follow.
pub(crate) fn pack_with_room(
    what: &'static str,
    value: &impl Serialize,
    more: usize,
) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(64 + more);
    bytes.push(version(what)?);
    postcard::to_extend(value, bytes).map_err(|_| Error::Damaged(what))
}

pub(crate) fn unpack<'a, T: Deserialize<'a>>(what: &'static str, bytes: &'a [u8]) -> Result<T> {
    unpack_start(what, bytes).map(|(value, _)| value)
}

/// Returns the value and the bytes after it.
pub(crate) fn unpack_start<'a, T: Deserialize<'a>>(
    what: &'static str,
    bytes: &'a [u8],
) -> Result<(T, &'a [u8])> {
    let bytes = bytes.strip_prefix(&[version(what)?]).ok_or(Error::Damaged(what))?;
    postcard::take_from_bytes(bytes).map_err(|_| Error::Damaged(what))
}
