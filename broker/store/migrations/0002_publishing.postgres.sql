ALTER TABLE rowmq_dedup SET (vacuum_truncate = false);
ALTER TABLE rowmq_transactions SET (vacuum_truncate = false);
ALTER TABLE rowmq_half_messages SET (vacuum_truncate = false, toast.vacuum_truncate = false);
ALTER TABLE rowmq_outbox SET (vacuum_truncate = false, toast.vacuum_truncate = false);
