//! Encodes statements as the messages of one round trip.

use std::{collections::HashMap, io};

use bytes::{BufMut, BytesMut};
use postgres_protocol::{
    IsNull, Oid,
    message::frontend::{self, BindError},
};
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    Value,
    request::{Kind, Request},
};

const BYTEA: Oid = 17;
const INT8: Oid = 20;
const BINARY_FORMAT: i16 = 1;
/// In a transaction, a message above this size is preceded by a `Sync`.
const SMALL_MESSAGE_BYTES: usize = 320;

/// The statements that a connection keeps prepared.
///
/// A statement's name is a hash of its text. So even behind a pooler that went unnoticed, a name
/// never stands for another client's statement.
pub(super) struct PreparedStatements {
    capacity: usize,
    /// For each hash, the value of `uses` at its last use.
    last_uses: HashMap<u128, u64>,
    uses: u64,
}

impl PreparedStatements {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, last_uses: HashMap::new(), uses: 0 }
    }

    /// Records a use of a statement, and returns whether it is prepared already.
    fn record_use(&mut self, hash: u128) -> bool {
        self.uses += 1;
        self.last_uses.insert(hash, self.uses).is_some()
    }

    /// Removes and returns the least recently used statement, if there are too many.
    fn evict(&mut self) -> Option<u128> {
        if self.last_uses.len() <= self.capacity {
            return None;
        }
        let oldest =
            self.last_uses.iter().min_by_key(|(_, last_use)| **last_use).map(|it| *it.0)?;
        self.last_uses.remove(&oldest);
        Some(oldest)
    }

    /// Forgets statements whose `Parse` the server may have skipped after an error.
    pub fn forget(&mut self, hashes: &[u128]) {
        hashes.iter().for_each(|hash| _ = self.last_uses.remove(hash));
    }
}

fn name_of(hash: u128) -> String {
    format!("rowmq_{hash:032x}")
}

#[derive(Default)]
pub(super) struct Pipeline {
    pub bytes: BytesMut,
    /// How many `ReadyForQuery` messages the server will send.
    pub syncs: usize,
    /// The statements that this pipeline prepares.
    pub parsed: Vec<u128>,
    /// Whether the messages so far leave the server in a transaction.
    in_transaction: bool,
    /// The length of `bytes` after the last `Sync`.
    synced_length: usize,
}

impl Pipeline {
    /// A script must be the only request.
    pub fn encode(
        requests: &[Request],
        prepared: &mut PreparedStatements,
        in_transaction: bool,
    ) -> io::Result<Self> {
        let size = requests.iter().map(|request| request.value_bytes() + 128).sum();
        let bytes = BytesMut::with_capacity(size);
        let mut pipeline = Self { bytes, in_transaction, ..Self::default() };
        if let [Request { kind: Kind::Script, text, .. }] = requests {
            frontend::query(text, &mut pipeline.bytes)?;
            pipeline.syncs = 1;
            return Ok(pipeline);
        }
        let added = requests.iter().try_for_each(|request| pipeline.add(request, prepared));
        added.inspect_err(|_| prepared.forget(&pipeline.parsed))?;
        pipeline.sync();
        Ok(pipeline)
    }

    fn add(&mut self, request: &Request, prepared: &mut PreparedStatements) -> io::Result<()> {
        let Request { kind, text, values } = request;
        let mut name = String::new();
        let mut is_prepared = false;
        if kind.is_worth_preparing() && prepared.capacity > 0 {
            let hash = xxh3_128(text.as_bytes());
            (name, is_prepared) = (name_of(hash), prepared.record_use(hash));
            if !is_prepared {
                self.parsed.push(hash);
                // A statement that was forgotten after an error may exist after all.
                for unwanted in prepared.evict().into_iter().chain([hash]) {
                    frontend::close(b'S', &name_of(unwanted), &mut self.bytes)?;
                }
            }
        }
        if !is_prepared {
            let types = values.iter().map(|value| match value {
                Value::Int(_) => INT8,
                Value::Bytes(_) => BYTEA,
            });
            self.sync_before(text.len());
            frontend::parse(&name, text, types, &mut self.bytes)?;
        }
        self.sync_before(request.value_bytes());
        self.bind(&name, values)?;
        frontend::execute("", 0, &mut self.bytes)?;
        match kind {
            Kind::Begin => self.in_transaction = true,
            Kind::Commit | Kind::Rollback => self.in_transaction = false,
            _ => {}
        }
        Ok(())
    }

    fn bind(&mut self, name: &str, values: &[Value]) -> io::Result<()> {
        let write = |value: &Value, bytes: &mut BytesMut| {
            match value {
                Value::Int(number) => bytes.put_i64(*number),
                Value::Bytes(value) => bytes.put_slice(value),
            }
            Ok(IsNull::No)
        };
        frontend::bind("", name, [BINARY_FORMAT], values, write, [BINARY_FORMAT], &mut self.bytes)
            .map_err(|error| match error {
                BindError::Conversion(error) => io::Error::other(error),
                BindError::Serialization(error) => error,
            })
    }

    /// Adds a `Sync` if a large message follows in a transaction.
    ///
    /// The server's timeout for an idle transaction runs only from a `Sync` until the next message
    /// is complete. If a broker freezes or is cut off in the middle of any other message, its locks
    /// stay. A `Sync` before every message would cost the server a packet for each.
    fn sync_before(&mut self, message_bytes: usize) {
        let follows_sync = self.bytes.len() == self.synced_length;
        if self.in_transaction && message_bytes > SMALL_MESSAGE_BYTES && !follows_sync {
            self.sync();
        }
    }

    fn sync(&mut self) {
        frontend::sync(&mut self.bytes);
        self.syncs += 1;
        self.synced_length = self.bytes.len();
    }
}

#[cfg(test)]
mod tests {
    use bytes::{Buf, Bytes};

    use super::*;
    use crate::values;

    /// The tag of each message: Close, Parse, Bind, Execute or Sync.
    fn tags(requests: &[Request], prepared: &mut PreparedStatements) -> String {
        let mut bytes = Pipeline::encode(requests, prepared, false).unwrap().bytes;
        let mut tags = String::new();
        while bytes.has_remaining() {
            tags.push(bytes.get_u8().into());
            let length = bytes.get_u32() as usize;
            bytes.advance(length - 4);
        }
        tags
    }

    fn insert(text: &'static str, size: usize) -> Request {
        Request::new(Kind::Execute, text, values![Bytes::from(vec![0; size])])
    }

    #[test]
    fn a_statement_is_parsed_once_and_the_oldest_is_closed() {
        let prepared = &mut PreparedStatements::new(2);
        let sent = ["a", "b", "a", "c", "a", "b"].map(|text| tags(&[insert(text, 1)], prepared));
        assert_eq!(sent, ["CPBES", "CPBES", "BES", "CCPBES", "BES", "CCPBES"]);
    }

    #[test]
    fn a_large_message_follows_a_sync_only_in_a_transaction() {
        let prepared = &mut PreparedStatements::new(0);
        let begin = Request::new(Kind::Begin, "BEGIN", vec![]);
        let commit = Request::new(Kind::Commit, "COMMIT", vec![]);
        let transaction = [begin, insert("a", 1), insert("b", 9000), commit];
        assert_eq!(tags(&transaction, prepared), "PBEPBEPSBEPBES");
        assert_eq!(tags(&transaction[1..3], prepared), "PBEPBES");
    }
}
