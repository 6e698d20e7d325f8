-- The rows of rowmq_catalog that each recent change has written or deleted. A change took the catalog
-- from `previous` to `revision`, and has `row_count` rows here. Older brokers record no changes.
CREATE TABLE IF NOT EXISTS rowmq_catalog_changes (
    revision BIGINT NOT NULL,
    id BIGINT NOT NULL,
    previous BIGINT NOT NULL,
    row_count BIGINT NOT NULL,
    PRIMARY KEY (revision, id)
) {narrow};
