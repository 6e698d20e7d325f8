-- The first message with each dedupId. `digest` is the topic's id and then a hash of the dedupId.
CREATE TABLE IF NOT EXISTS rowmq_dedup (
    digest {key} NOT NULL,
    id BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (digest)
) {narrow};
CREATE INDEX rowmq_dedup_by_expiry ON rowmq_dedup (expires_at);

-- A transaction's half messages change only while this row is held.
CREATE TABLE IF NOT EXISTS rowmq_transactions (
    id BIGINT NOT NULL,
    producer {key} NOT NULL,
    check_at BIGINT NOT NULL,
    decided_at BIGINT NOT NULL,
    state {data} NOT NULL,
    PRIMARY KEY (id)
) {wide};
CREATE INDEX rowmq_transactions_by_check ON rowmq_transactions (producer, check_at, id);
CREATE INDEX rowmq_transactions_by_decision ON rowmq_transactions (decided_at, id);

-- The messages of undecided transactions. Their ids follow their transaction's without a gap.
CREATE TABLE IF NOT EXISTS rowmq_half_messages (
    id BIGINT NOT NULL,
    transaction_id BIGINT NOT NULL,
    topic_id BIGINT NOT NULL,
    delay BIGINT NOT NULL,
    deliver_at BIGINT NOT NULL,
    dedup {key} NOT NULL,
    prepared_at BIGINT NOT NULL,
    record {data} NOT NULL,
    PRIMARY KEY (id)
) {wide};
CREATE INDEX rowmq_half_messages_by_topic ON rowmq_half_messages (topic_id, id);

-- Deleted topics that may still have half messages or dedupIds.
CREATE TABLE IF NOT EXISTS rowmq_deleted_topics (
    topic_id BIGINT NOT NULL,
    deleted_at BIGINT NOT NULL,
    PRIMARY KEY (topic_id)
) {narrow};

-- Applications insert into this table, so unlike the others it has text, NULLs and a serial id.
-- It accepts anything, as a bad row must not fail the application's transaction.
CREATE TABLE IF NOT EXISTS rowmq_outbox (
    id {serial},
    topic {text},
    body {text},
    message_key {text},
    tag {text},
    headers {text},
    dedup_id {text},
    delay {text},
    options {text}
) {wide};

CREATE TABLE IF NOT EXISTS rowmq_outbox_rejected (
    id {serial},
    outbox_id BIGINT NOT NULL,
    rejected_at BIGINT NOT NULL,
    reason {data} NOT NULL,
    topic {text},
    body {text},
    message_key {text},
    tag {text},
    headers {text},
    dedup_id {text},
    delay {text},
    options {text}
) {wide};
