//! A spooled batch, stored as one line with a checksum. An incomplete or damaged line therefore
//! loses only its own batch.

use rowmq_api::Name;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub topic: Name,
    /// A random idempotency key. If the batch was sent before it was spooled, that attempt used
    /// this key.
    pub key: String,
    /// Whether an earlier attempt may have been committed. Such a batch must be resent unchanged.
    pub may_be_stored: bool,
    /// Each message's JSON as a string, which keeps a body's layout and escapes its line breaks.
    pub messages: Vec<String>,
}

impl Record {
    pub fn new(topic: Name, key: String, may_be_stored: bool, messages: &[&[u8]]) -> Self {
        let messages = messages.iter().map(|json| String::from_utf8_lossy(json).into_owned());
        Self { topic, key, may_be_stored, messages: messages.collect() }
    }

    pub fn to_line(&self) -> serde_json::Result<Vec<u8>> {
        let json = serde_json::to_vec(self)?;
        Ok([checksum(&json).as_bytes(), &json, b"\n"].concat())
    }

    pub fn from_line(line: &[u8]) -> Option<Self> {
        let (sum, json) = line.strip_suffix(b"\n")?.split_at_checked(17)?;
        serde_json::from_slice(json).ok().filter(|_| sum == checksum(json).as_bytes())
    }
}

fn checksum(json: &[u8]) -> String {
    format!("{:016x} ", xxh3_64(json))
}
