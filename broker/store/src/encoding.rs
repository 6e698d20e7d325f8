//! The engine's state is stored as a version byte followed by postcard.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

const VERSION: u8 = 1;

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
    bytes.push(VERSION);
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
    let bytes = bytes.strip_prefix(&[VERSION]).ok_or(Error::Damaged(what))?;
    postcard::take_from_bytes(bytes).map_err(|_| Error::Damaged(what))
}

/// Configuration is stored as JSON, which people can read in a SQL shell.
pub(crate) fn to_json(what: &'static str, value: &impl Serialize) -> Result<Bytes> {
    serde_json::to_vec(value).map(Bytes::from).map_err(|_| Error::Damaged(what))
}

pub(crate) fn from_json<'a, T: Deserialize<'a>>(what: &'static str, bytes: &'a [u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|_| Error::Damaged(what))
}
