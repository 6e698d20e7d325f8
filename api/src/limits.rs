//! The bounds on every input.

use crate::Span;

/// Bytes in the name of a topic, a group or a consumer.
pub const NAME_BYTES: usize = 253;
/// Bytes in a message's `key` or `tag`, and in an `Idempotency-Key`.
pub const KEY_BYTES: usize = 1024;
/// Entries in a message's `lookupKeys`.
pub const LOOKUP_KEYS: usize = 16;
/// Entries in a message's `headers` or a consumer's `labels`.
pub const MAP_ENTRIES: usize = 128;
/// Bytes in all names and values of a message's `headers` or a consumer's `labels`.
pub const MAP_BYTES: usize = 32 << 10;
/// Bytes in a nack's `reason` and in a topic's descriptive fields.
pub const TEXT_BYTES: usize = 4096;
/// Levels of nesting in a JSON body. Common parsers refuse a reply that is nested much deeper.
pub const JSON_DEPTH: usize = 64;
/// Values in the JSON of one request, outside its bodies.
pub const JSON_VALUES: usize = 500_000;
/// The default of a topic's `maxMessageBytes`.
pub const DEFAULT_BODY_BYTES: u32 = 1 << 20;
/// The highest `maxMessageBytes`. TiDB refuses rows over 6 MiB.
pub const BODY_BYTES: u32 = 4 << 20;
/// Bytes in one HTTP request. The largest body fits even if every byte of it is escaped.
pub const REQUEST_BYTES: usize = 32 << 20;
/// Messages in one publish or receive, and receipts or ids in one request.
pub const BATCH: usize = 10_000;
/// Different topics in one transaction, or in the publishes of one ack.
pub const TOPICS_AT_ONCE: usize = 256;
/// Check-backs of one transaction.
pub const CHECKS: u32 = 1_000_000;
/// Entries in one page of a list.
pub const PAGE: u32 = 1000;
/// Partitions of a topic.
pub const PARTITIONS: u32 = 256;
/// Subscriptions of a group.
pub const SUBSCRIPTIONS: usize = 256;
/// Topics, and groups, that a token names.
pub const TOKEN_SCOPE: usize = 256;
/// The fewest characters in a password.
pub const PASSWORD_CHARS: usize = 8;
/// Entries in a subscription's `tags`.
pub const TAGS: usize = 128;
/// Consumers that are registered with a group that has a broadcast subscription.
pub const BROADCAST_CONSUMERS: usize = 1000;
/// Entries in a retry policy's `steps`.
pub const RETRY_STEPS: usize = 64;
/// The longest duration of any kind: a century.
pub const LONGEST: Span = Span::from_secs(36_500 * 86_400);
/// The longest that a receive may wait.
pub const WAIT: Span = Span::from_secs(300);
/// The longest lease, extension or registration.
pub const LEASE: Span = Span::from_secs(30 * 86_400);
