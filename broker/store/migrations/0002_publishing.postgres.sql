ALTER TABLE rowmq_dedup SET (vacuum_truncate = false);
