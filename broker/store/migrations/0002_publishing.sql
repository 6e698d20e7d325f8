-- The first message with each dedupId. `digest` is the topic's id and then a hash of the dedupId.
CREATE TABLE IF NOT EXISTS rowmq_dedup (
    digest {key} NOT NULL,
    id BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (digest)
) {narrow};
CREATE INDEX rowmq_dedup_by_expiry ON rowmq_dedup (expires_at);
