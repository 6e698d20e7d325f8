-- Brokers of 0.1.0 name the columns that they read and write, and leave these at their defaults.
-- The tables are altered in the order in which transactions lock them.

-- Delayed messages with one due time join the log in the order of `arrival`, which is commit order.
-- Ids cannot serve, as each broker has a block of its own. `arrivals` is the last number given out.
ALTER TABLE rowmq_partitions ADD COLUMN arrivals BIGINT NOT NULL DEFAULT 0;
ALTER TABLE rowmq_delayed ADD COLUMN arrival BIGINT NOT NULL DEFAULT 0;
CREATE INDEX rowmq_delayed_in_order ON rowmq_delayed (partition_id, due_at, arrival, id);

-- Deleting a message frees its dedupId.
CREATE INDEX rowmq_dedup_by_id ON rowmq_dedup (id);

-- After an outage, a registration lasts until `extended_to`, for as long as its `seen_at` still
-- equals `extended_from`.
ALTER TABLE rowmq_consumers ADD COLUMN extended_from BIGINT NOT NULL DEFAULT -1;
ALTER TABLE rowmq_consumers ADD COLUMN extended_to BIGINT NOT NULL DEFAULT 0;
