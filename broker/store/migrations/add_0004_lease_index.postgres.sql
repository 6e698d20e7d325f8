ALTER TABLE rowmq_lease_index SET (vacuum_truncate = false);
