-- The words in braces are filled in for each dialect by `Dialect::expand`. No column is ever NULL.
-- Times are milliseconds since 1970, and the largest BIGINT stands for "never".

-- Topics, groups and tokens, as JSON. A topic's id is also that of its first partition.
CREATE TABLE IF NOT EXISTS rowmq_catalog (
    id BIGINT NOT NULL,
    kind BIGINT NOT NULL,
    name {key} NOT NULL,
    revision BIGINT NOT NULL,
    definition {data} NOT NULL,
    PRIMARY KEY (id)
) {wide};

-- The head of each log. Whoever appends holds this row until commit, so offset order is commit order.
-- The edition grows whenever an admin changes messages, and each cursor has a copy of it.
CREATE TABLE IF NOT EXISTS rowmq_partitions (
    id BIGINT NOT NULL,
    topic_id BIGINT NOT NULL,
    head BIGINT NOT NULL,
    head_bytes BIGINT NOT NULL,
    appended_at BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    delayed_count BIGINT NOT NULL,
    delayed_bytes BIGINT NOT NULL,
    tail BIGINT NOT NULL,
    tail_bytes BIGINT NOT NULL,
    passed BIGINT NOT NULL,
    first_mark_at BIGINT NOT NULL,
    last_mark_at BIGINT NOT NULL,
    retention BIGINT NOT NULL,
    edition BIGINT NOT NULL,
    PRIMARY KEY (id)
) {narrow};

-- The log, many messages to a row. first_id is 0 unless the ids run on from it without a gap.
CREATE TABLE IF NOT EXISTS rowmq_segments (
    partition_id BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    first_offset BIGINT NOT NULL,
    end_bytes BIGINT NOT NULL,
    first_id BIGINT NOT NULL,
    appended_at BIGINT NOT NULL,
    oldest_at BIGINT NOT NULL,
    labelled BIGINT NOT NULL,
    messages {data} NOT NULL,
    PRIMARY KEY (partition_id, end_offset)
) {wide};
CREATE INDEX rowmq_segments_by_id ON rowmq_segments (first_id);

-- The runs of ids within the rows of the log that have no first_id.
CREATE TABLE IF NOT EXISTS rowmq_locators (
    first_id BIGINT NOT NULL,
    partition_id BIGINT NOT NULL,
    first_offset BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    PRIMARY KEY (first_id)
) {narrow};
CREATE INDEX rowmq_locators_by_place ON rowmq_locators (partition_id, end_offset);

-- Bloom filters of the keys, look-up keys and tags in stretches of the log.
CREATE TABLE IF NOT EXISTS rowmq_summaries (
    partition_id BIGINT NOT NULL,
    first_offset BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    terms BIGINT NOT NULL,
    bits {data} NOT NULL,
    PRIMARY KEY (partition_id, first_offset)
) {wide};

-- How far a log is summarised and compacted. Whoever rewrites rows of the log holds this one.
CREATE TABLE IF NOT EXISTS rowmq_upkeep (
    partition_id BIGINT NOT NULL,
    summarised BIGINT NOT NULL,
    summarised_at BIGINT NOT NULL,
    compacted BIGINT NOT NULL,
    considered BIGINT NOT NULL,
    compact_at BIGINT NOT NULL,
    PRIMARY KEY (partition_id)
) {narrow};

CREATE TABLE IF NOT EXISTS rowmq_delayed (
    partition_id BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    id BIGINT NOT NULL,
    size BIGINT NOT NULL,
    published_at BIGINT NOT NULL,
    record {data} NOT NULL,
    PRIMARY KEY (partition_id, due_at, id)
) {wide};
CREATE INDEX rowmq_delayed_by_id ON rowmq_delayed (id);

-- Every group had settled everything below `passed` by `marked_at`. Retention counts from then.
CREATE TABLE IF NOT EXISTS rowmq_marks (
    partition_id BIGINT NOT NULL,
    marked_at BIGINT NOT NULL,
    passed BIGINT NOT NULL,
    PRIMARY KEY (partition_id, marked_at)
) {narrow};

-- One group in one partition. Its leases, lanes and dead letters change only while this row is held.
CREATE TABLE IF NOT EXISTS rowmq_cursors (
    id BIGINT NOT NULL,
    group_id BIGINT NOT NULL,
    partition_id BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    edition BIGINT NOT NULL,
    next_offset BIGINT NOT NULL,
    floor_offset BIGINT NOT NULL,
    in_flight BIGINT NOT NULL,
    aside BIGINT NOT NULL,
    retrying BIGINT NOT NULL,
    dead BIGINT NOT NULL,
    dismissed BIGINT NOT NULL,
    acked BIGINT NOT NULL,
    failed BIGINT NOT NULL,
    died BIGINT NOT NULL,
    expired BIGINT NOT NULL,
    settled_bytes BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    lapse_at BIGINT NOT NULL,
    ledger {data} NOT NULL,
    PRIMARY KEY (id)
) {wide};
CREATE INDEX rowmq_cursors_by_partition ON rowmq_cursors (partition_id);

-- Who has which partition, and the rate limit's bucket, for the groups that use either.
CREATE TABLE IF NOT EXISTS rowmq_group_states (
    group_id BIGINT NOT NULL,
    state {data} NOT NULL,
    PRIMARY KEY (group_id)
) {wide};

CREATE TABLE IF NOT EXISTS rowmq_leases (
    cursor_id BIGINT NOT NULL,
    block BIGINT NOT NULL,
    token BIGINT NOT NULL,
    closed_at BIGINT NOT NULL,
    first_offset BIGINT NOT NULL,
    last_offset BIGINT NOT NULL,
    state {data} NOT NULL,
    PRIMARY KEY (cursor_id, block, token)
) {wide};

CREATE TABLE IF NOT EXISTS rowmq_lanes (
    cursor_id BIGINT NOT NULL,
    lane BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    floor_offset BIGINT NOT NULL,
    retry_at BIGINT NOT NULL,
    state {data} NOT NULL,
    PRIMARY KEY (cursor_id, lane)
) {wide};
CREATE INDEX rowmq_lanes_by_due ON rowmq_lanes (cursor_id, due_at, lane);
CREATE INDEX rowmq_lanes_by_floor ON rowmq_lanes (cursor_id, floor_offset);

CREATE TABLE IF NOT EXISTS rowmq_lane_pages (
    cursor_id BIGINT NOT NULL,
    lane BIGINT NOT NULL,
    page BIGINT NOT NULL,
    first_offset BIGINT NOT NULL,
    last_offset BIGINT NOT NULL,
    tickets {data} NOT NULL,
    PRIMARY KEY (cursor_id, lane, page)
) {wide};

-- Messages that an admin has settled, and that their cursor or their lane has yet to reach.
CREATE TABLE IF NOT EXISTS rowmq_dismissals (
    cursor_id BIGINT NOT NULL,
    block BIGINT NOT NULL,
    offsets {data} NOT NULL,
    PRIMARY KEY (cursor_id, block)
) {wide};

-- Dead letters and replays hold a copy of their message, so they do not pin the log.
CREATE TABLE IF NOT EXISTS rowmq_dead_letters (
    cursor_id BIGINT NOT NULL,
    log_offset BIGINT NOT NULL,
    id BIGINT NOT NULL,
    size BIGINT NOT NULL,
    published_at BIGINT NOT NULL,
    dead_at BIGINT NOT NULL,
    attempts BIGINT NOT NULL,
    reason {data} NOT NULL,
    record {data} NOT NULL,
    PRIMARY KEY (cursor_id, log_offset)
) {wide};
CREATE INDEX rowmq_dead_letters_by_id ON rowmq_dead_letters (id);
CREATE INDEX rowmq_dead_letters_by_age ON rowmq_dead_letters (cursor_id, dead_at);

CREATE TABLE IF NOT EXISTS rowmq_replays (
    cursor_id BIGINT NOT NULL,
    log_offset BIGINT NOT NULL,
    id BIGINT NOT NULL,
    size BIGINT NOT NULL,
    published_at BIGINT NOT NULL,
    record {data} NOT NULL,
    PRIMARY KEY (cursor_id, log_offset)
) {wide};
CREATE INDEX rowmq_replays_by_id ON rowmq_replays (id);

-- What happened in each minute and each day, for each topic and, under topic_id 0, for all.
CREATE TABLE IF NOT EXISTS rowmq_tallies (
    topic_id BIGINT NOT NULL,
    span BIGINT NOT NULL,
    starts_at BIGINT NOT NULL,
    published BIGINT NOT NULL,
    acked BIGINT NOT NULL,
    failed BIGINT NOT NULL,
    died BIGINT NOT NULL,
    expired BIGINT NOT NULL,
    PRIMARY KEY (topic_id, span, starts_at)
) {narrow};
CREATE INDEX rowmq_tallies_by_age ON rowmq_tallies (span, starts_at);

-- The running totals of each partition and each cursor, as far as they are in the tallies.
CREATE TABLE IF NOT EXISTS rowmq_samples (
    id BIGINT NOT NULL,
    published BIGINT NOT NULL,
    acked BIGINT NOT NULL,
    failed BIGINT NOT NULL,
    died BIGINT NOT NULL,
    expired BIGINT NOT NULL,
    PRIMARY KEY (id)
) {narrow};

-- The answers to publishes that carried an Idempotency-Key.
CREATE TABLE IF NOT EXISTS rowmq_requests (
    request {key} NOT NULL,
    expires_at BIGINT NOT NULL,
    content BIGINT NOT NULL,
    ids {data} NOT NULL,
    PRIMARY KEY (request)
) {wide};
CREATE INDEX rowmq_requests_by_expiry ON rowmq_requests (expires_at);

CREATE TABLE IF NOT EXISTS rowmq_consumers (
    group_id BIGINT NOT NULL,
    name {key} NOT NULL,
    seen_at BIGINT NOT NULL,
    ttl BIGINT NOT NULL,
    registration {data} NOT NULL,
    PRIMARY KEY (group_id, name)
) {wide};

CREATE TABLE IF NOT EXISTS rowmq_brokers (
    id {key} NOT NULL,
    seen_at BIGINT NOT NULL,
    info {data} NOT NULL,
    PRIMARY KEY (id)
) {wide};

-- Rows that nothing refers to any more, to be deleted in small steps.
CREATE TABLE IF NOT EXISTS rowmq_garbage (
    due_at BIGINT NOT NULL,
    kind BIGINT NOT NULL,
    id BIGINT NOT NULL,
    bound BIGINT NOT NULL,
    PRIMARY KEY (due_at, kind, id)
) {narrow};
