-- Where the erased messages of a log are, so that figures and new cursors can leave them out.
-- A row covers the block of 1,024 offsets that ends at `end_offset`.
CREATE TABLE IF NOT EXISTS rowmq_tombstones (
    partition_id BIGINT NOT NULL,
    end_offset BIGINT NOT NULL,
    messages BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    runs {data} NOT NULL,
    PRIMARY KEY (partition_id, end_offset)
) {wide};
