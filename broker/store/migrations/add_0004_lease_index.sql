-- The open leases that a cursor's row does not list, by deadline, floor, consumer and busy key.
-- `entry` begins with which of these it is, so that the primary key serves all four.
CREATE TABLE IF NOT EXISTS rowmq_lease_index (
    cursor_id BIGINT NOT NULL,
    entry {key} NOT NULL,
    leases {data} NOT NULL,
    PRIMARY KEY (cursor_id, entry)
) {narrow};
