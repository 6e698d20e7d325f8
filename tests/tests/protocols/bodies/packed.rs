use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use rowmq_tests::Dialect;
use serde_json::json;

use super::{MESSAGES, RAW, post};
use crate::rig::{Rig, texts};

fn pack(encoding: &str, bytes: &[u8]) -> Vec<u8> {
    if encoding == "zstd" {
        return zstd::encode_all(bytes, 1).unwrap();
    }
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn every_body_may_be_packed() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    for encoding in ["gzip", "zstd"] {
        let headers = [("content-encoding", encoding)];
        post(&rig, MESSAGES, &headers, pack(encoding, br#"{"body": "a"}"#)).await.ok();
        post(&rig, RAW, &headers, [pack(encoding, b"b"), pack(encoding, b"c")].concat()).await.ok();
        let request = pack(encoding, br#"{"max": 2}"#);
        let received = post(&rig, &group.path("/receive"), &headers, request).await.ok();
        let messages = received["messages"].as_array().unwrap();
        assert_eq!(texts(messages, "body"), ["a", "bc"]);
        group.ack(messages).await;
    }
}

#[tokio::test]
async fn limits_apply_to_the_unpacked_bytes() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    for encoding in ["gzip", "zstd"] {
        let (headers, mebibyte) =
            ([("content-encoding", encoding)], pack(encoding, &[b' '; 1 << 20]));
        post(&rig, RAW, &headers, mebibyte.repeat(2)).await.refused(413, "too_large");
        post(&rig, MESSAGES, &headers, mebibyte.repeat(200)).await.refused(413, "too_large");
    }
    group.assert_drained().await;
}

#[tokio::test]
async fn a_damaged_or_unknown_packing_is_refused() {
    let (rig, _, group) = Rig::with_group(Dialect::Sqlite, json!({})).await;
    for encoding in ["gzip", "zstd"] {
        let (headers, whole) = ([("content-encoding", encoding)], pack(encoding, b"hello"));
        for body in [&whole[..whole.len() - 1], b"hello", b""] {
            post(&rig, RAW, &headers, body).await.assert_invalid("Content-Encoding");
        }
    }
    for encoding in ["br", "gzip, gzip"] {
        let answer = post(&rig, RAW, &[("content-encoding", encoding)], "a").await;
        answer.refused(415, "unsupported_media_type");
    }
    group.assert_drained().await;
}
