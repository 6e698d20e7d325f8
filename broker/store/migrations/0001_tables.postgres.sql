-- Hot rows get room for their next version in the same page, and vacuum never locks their table.
ALTER TABLE rowmq_partitions SET (fillfactor = 30, vacuum_truncate = false);
ALTER TABLE rowmq_cursors SET (fillfactor = 30, vacuum_truncate = false, toast_tuple_target = 8160);
ALTER TABLE rowmq_leases SET (fillfactor = 70, vacuum_truncate = false, toast_tuple_target = 8160);
ALTER TABLE rowmq_lanes SET (vacuum_truncate = false, toast_tuple_target = 8160);
ALTER TABLE rowmq_group_states SET (fillfactor = 30, vacuum_truncate = false);
ALTER TABLE rowmq_consumers SET (fillfactor = 50, vacuum_truncate = false);
ALTER TABLE rowmq_lane_pages SET (vacuum_truncate = false);
ALTER TABLE rowmq_delayed SET (vacuum_truncate = false);
ALTER TABLE rowmq_requests SET (vacuum_truncate = false);
ALTER TABLE rowmq_segments SET (vacuum_truncate = false, toast.vacuum_truncate = false);

-- Compressing each segment would be paid for by its publisher, inside the partition's lock.
ALTER TABLE rowmq_segments ALTER COLUMN messages SET STORAGE EXTERNAL;

-- A search reads a few bytes of each filter, which it can do only if they are not compressed.
ALTER TABLE rowmq_summaries ALTER COLUMN bits SET STORAGE EXTERNAL;
