use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rowmq_api::{Code, Invalid, Message, MessageId, Origin, Span};
use rowmq_commit::{
    DecodedReceipt, Destination, Idempotency, LargestBody, LeasedMessage, OutgoingMessage,
    Publication, PublishKind, ReceiveRequest, SettleById, Timing, Work,
};
use rowmq_engine::{
    DeliveryId, DeliveryLimits, Granted, KeyHash, Millis, Offset, PendingMessage, Verdict,
};
use rowmq_store::{CursorId, Record, StoredMessage, TokenHash};
use sha2::{Digest, Sha256};

use super::*;

const RECEIPT: DecodedReceipt =
    DecodedReceipt { cursor: CursorId(3), delivery_id: DeliveryId { token: 4, offset: Offset(5) } };
const TOKEN: Option<TokenHash> = Some(TokenHash([6; 32]));
const SECOND: Span = Span::from_secs(1);

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn record() -> Record {
    Record::encode(&Message::new("hi").key("k"), &Origin::default()).unwrap()
}

fn publish(kind: PublishKind, timing: Timing, topic: usize) -> Work {
    let largest_body = LargestBody { size: 2, field: "body".into() };
    let (dedup, dedup_window) = (Some([1; 32]), Some(SECOND));
    Work::Publish(Arc::new(Publication {
        kind,
        topics: vec![Destination { name: name("orders"), largest_body }],
        messages: vec![OutgoingMessage { topic, record: record(), timing, dedup, dedup_window }],
        idempotency: Some(Idempotency { digest: [2; 32], content_hash: -7 }),
        origin: Origin::new(Some(name("shop")), Some(name("till"))),
        token: TOKEN,
    }))
}

fn works(now: Instant) -> Vec<Work> {
    let ack = Verdict::Ack { note: Some("done".into()) };
    let nack = Verdict::Nack { reason: Some("no".into()), delay: Some(SECOND), dead: true };
    let settle = |verdict| Work::Settle { receipts: [RECEIPT].into(), verdict, token: TOKEN };
    vec![
        publish(PublishKind::Plain, Timing::Now, 0),
        publish(PublishKind::Plain, Timing::At(Millis(9)), 0),
        publish(
            PublishKind::Ack { receipts: vec![RECEIPT], verdict: ack },
            Timing::After(SECOND),
            0,
        ),
        Work::Receive(ReceiveRequest {
            consumer: Some(name("c")),
            max: 7,
            lease: Some(SECOND),
            topics: [name("orders")].into(),
            acks: [RECEIPT].into(),
            wait_until: now + Duration::from_secs(2),
            sequential: true,
            token: TOKEN,
        }),
        settle(nack),
        settle(Verdict::Extend { lease: SECOND }),
        Work::SettleById(Arc::new(SettleById {
            consumer: name("c"),
            topics: vec![name("orders")],
            verdicts: [(MessageId(8), Verdict::Release)].into(),
            sequential: true,
        })),
        Work::Deregister(name("c")),
        Work::Retire(name("c")),
    ]
}

fn replies() -> Vec<Reply> {
    let message = PendingMessage {
        offset: Offset(5),
        size: 20,
        failures: 2,
        retry_at: None,
        batch_limit: Some(1),
        replayed: true,
        limits: DeliveryLimits::default(),
    };
    let (delivery_id, key) = (RECEIPT.delivery_id, Some(KeyHash::of("k")));
    let leased = |topic| LeasedMessage {
        topic: name(topic),
        cursor: RECEIPT.cursor,
        granted: Granted { delivery_id, message, key, timeout: Some(SECOND) },
        message: StoredMessage { id: MessageId(8), published_at: Millis(9), record: record() },
    };
    let result = JobResult {
        ids: vec![MessageId(8)],
        stale: vec![RECEIPT],
        messages: ["a", "a", "b", "a"].map(leased).into(),
        lease: Some(SECOND),
        must_join: true,
        ..JobResult::default()
    };
    vec![Ok(result), Err(Problem::of_field(Code::TooLarge, Invalid::new("body", "is long")))]
}

fn encode_works(works: &[Work], now: Instant) -> Vec<u8> {
    let works = works.iter().map(|work| WireWork::new(work, now).unwrap()).collect();
    let target = WireTarget::Group(name("billing"));
    postcard::to_stdvec(&Request::Run { id: 1, target, works }).unwrap()
}

fn decode_works(bytes: &[u8], now: Instant) -> Option<Vec<Work>> {
    let Request::Run { works, .. } = postcard::from_bytes(bytes).ok()? else { return None };
    works.into_iter().map(|work| work.decode(now)).collect()
}

fn encode_replies(replies: &[Reply]) -> Vec<u8> {
    let replies = replies.iter().map(WireReply::new).collect();
    postcard::to_stdvec(&Response::Ran { id: 1, catalog_revision: 2, replies }).unwrap()
}

fn decode_replies(bytes: &[u8]) -> Option<Vec<Reply>> {
    let Response::Ran { replies, .. } = postcard::from_bytes(bytes).ok()? else { return None };
    replies.into_iter().map(WireReply::decode).collect()
}

#[test]
fn jobs_and_results_arrive_as_they_were_sent() {
    let now = Instant::now();
    let decoded = decode_works(&encode_works(&works(now), now), now).unwrap();
    assert_eq!(format!("{decoded:?}"), format!("{:?}", works(now)));
    let decoded = decode_replies(&encode_replies(&replies())).unwrap();
    assert_eq!(format!("{decoded:?}"), format!("{:?}", replies()));
}

#[test]
fn the_format_changes_only_with_the_version() {
    let now = Instant::now();
    let bytes = [encode_works(&works(now), now), encode_replies(&replies())].concat();
    assert_eq!((VERSION, &hex::encode(Sha256::digest(bytes))[..16]), (1, "3a027c898ad75968"));
}

#[test]
fn a_malformed_frame_is_refused() {
    let now = Instant::now();
    let (jobs, results) = (encode_works(&works(now), now), encode_replies(&replies()));
    assert!((0..jobs.len()).all(|length| decode_works(&jobs[..length], now).is_none()));
    assert!((0..results.len()).all(|length| decode_replies(&results[..length]).is_none()));
    let without_topic = publish(PublishKind::Plain, Timing::Now, 1);
    assert!(decode_works(&encode_works(&[without_topic], now), now).is_none());
}
