//! A receipt names its cursor, its receive and its offset, so any broker can settle it.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use rowmq_api::{Invalid, Receipt};
use rowmq_commit::Claim;
use rowmq_engine::Handle;

pub(super) fn encode(Claim { cursor, handle }: Claim) -> Receipt {
    Receipt(
        BASE64.encode([cursor, handle.token, handle.offset].map(i64::to_be_bytes).as_flattened()),
    )
}

pub(super) fn encode_all(claims: Vec<Claim>) -> Vec<Receipt> {
    claims.into_iter().map(encode).collect()
}

/// Decodes the receipts of the request's `field`.
pub(super) fn decode_all(field: &str, receipts: &[Receipt]) -> Result<Vec<Claim>, Invalid> {
    let refuse = |index| {
        Invalid::new(format!("{field}[{index}]"), "is not a receipt; send it as it was received")
    };
    receipts
        .iter()
        .enumerate()
        .map(|(index, receipt)| decode(receipt).ok_or_else(|| refuse(index)))
        .collect()
}

fn decode(Receipt(text): &Receipt) -> Option<Claim> {
    let mut words = [[0; 8]; 3];
    let length = BASE64.decode_slice(text, words.as_flattened_mut()).ok()?;
    let [cursor, token, offset] = words.map(i64::from_be_bytes);
    (length == 24 && offset >= 0).then_some(Claim { cursor, handle: Handle { token, offset } })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_receipt_decodes() {
        let claim = Claim { cursor: 1 << 50, handle: Handle { token: i64::MAX, offset: 7 } };
        let Receipt(text) = encode(claim);
        assert_eq!(decode(&Receipt(text.clone())), Some(claim));
        for broken in [String::new(), text[..28].to_owned(), format!("{text}AAAA"), "é".repeat(16)]
        {
            assert_eq!(decode(&Receipt(broken)), None);
        }
    }

    #[test]
    fn a_fuzzed_receipt_is_refused_or_is_the_only_spelling_of_its_claim() {
        let sample =
            encode(Claim { cursor: 1 << 50, handle: Handle { token: 1 << 51, offset: 7 } });
        rowmq_fuzz::fuzz(&[sample.0], |bytes| {
            let receipt = Receipt(String::from_utf8_lossy(bytes).into());
            assert!(decode(&receipt).is_none_or(|claim| encode(claim) == receipt));
        });
    }
}
