//! What both jobs and results hold.

use bytes::Bytes;
use rowmq_commit::DecodedReceipt;
use rowmq_engine::{DeliveryId, Offset};
use rowmq_store::{CursorId, Record};
use serde::{Deserialize, Serialize, Serializer};

#[derive(Serialize, Deserialize)]
pub(crate) struct WireReceipt(CursorId, i64, Offset);

impl WireReceipt {
    pub fn new(DecodedReceipt { cursor, delivery_id }: DecodedReceipt) -> Self {
        let DeliveryId { token, offset } = delivery_id;
        Self(cursor, token, offset)
    }

    pub fn decode(self) -> DecodedReceipt {
        let Self(cursor, token, offset) = self;
        DecodedReceipt { cursor, delivery_id: DeliveryId { token, offset } }
    }

    pub fn list(receipts: &[DecodedReceipt]) -> Vec<Self> {
        receipts.iter().copied().map(Self::new).collect()
    }

    pub fn decode_list<List: FromIterator<DecodedReceipt>>(receipts: Vec<Self>) -> List {
        receipts.into_iter().map(Self::decode).collect()
    }
}

/// A record in its stored format.
#[derive(Deserialize)]
pub(crate) struct WireRecord<'a>(&'a [u8]);

/// A derived implementation would write the bytes one by one.
impl Serialize for WireRecord<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl<'a> WireRecord<'a> {
    pub fn new(record: &'a Record) -> Self {
        Self(record.bytes())
    }

    /// Copies the bytes, so that a cached record does not keep the link's buffer in memory.
    pub fn decode(self) -> Option<Record> {
        Record::from_bytes(Bytes::copy_from_slice(self.0)).ok()
    }
}
