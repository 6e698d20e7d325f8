//! Encodes and decodes receipts. A receipt holds the cursor, the receive's token and the offset, so
//! any broker can settle it.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use rowmq_api::{Invalid, Receipt};
use rowmq_commit::DecodedReceipt;
use rowmq_engine::{DeliveryId, Offset};
use rowmq_store::CursorId;

pub(super) fn encode(DecodedReceipt { cursor, delivery_id }: DecodedReceipt) -> Receipt {
    let words = [cursor.0, delivery_id.token, delivery_id.offset.0];
    Receipt(BASE64.encode(words.map(i64::to_be_bytes).as_flattened()))
}

pub(super) fn encode_all(receipts: Vec<DecodedReceipt>) -> Vec<Receipt> {
    receipts.into_iter().map(encode).collect()
}

/// Decodes the receipts of the request's `field`.
pub(super) fn decode_all(
    field: &str,
    receipts: &[Receipt],
) -> Result<Vec<DecodedReceipt>, Invalid> {
    let refuse = |index| {
        Invalid::new(format!("{field}[{index}]"), "is not a receipt; send it as it was received")
    };
    let mut decoded = Vec::with_capacity(receipts.len());
    for (index, receipt) in receipts.iter().enumerate() {
        decoded.push(decode(receipt).ok_or_else(|| refuse(index))?);
    }
    Ok(decoded)
}

fn decode(Receipt(text): &Receipt) -> Option<DecodedReceipt> {
    let mut words = [[0; 8]; 3];
    let length = BASE64.decode_slice(text, words.as_flattened_mut()).ok()?;
    let [cursor, token, offset] = words.map(i64::from_be_bytes);
    let delivery_id = DeliveryId { token, offset: Offset(offset) };
    (length == 24 && offset >= 0)
        .then_some(DecodedReceipt { cursor: CursorId(cursor), delivery_id })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn receipt_with_token(token: i64) -> DecodedReceipt {
        let delivery_id = DeliveryId { token, offset: Offset(7) };
        DecodedReceipt { cursor: CursorId(1 << 50), delivery_id }
    }

    #[test]
    fn only_a_whole_receipt_decodes() {
        let decoded = receipt_with_token(i64::MAX);
        let Receipt(text) = encode(decoded);
        assert_eq!(decode(&Receipt(text.clone())), Some(decoded));
        for broken in [String::new(), text[..28].to_owned(), format!("{text}AAAA"), "é".repeat(16)]
        {
            assert_eq!(decode(&Receipt(broken)), None);
        }
    }

    #[test]
    fn a_fuzzed_receipt_is_refused_or_is_the_only_encoding_of_its_content() {
        let sample = encode(receipt_with_token(1 << 51));
        rowmq_fuzz::fuzz(&[sample.0], |bytes| {
            let receipt = Receipt(String::from_utf8_lossy(bytes).into());
            assert!(decode(&receipt).is_none_or(|decoded| encode(decoded) == receipt));
        });
    }
}
