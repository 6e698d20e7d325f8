//! Statements that check whether the database would accept a publish, and make it durable.

use crate::{
    Result, Session,
    sql::{Sql, values},
};

impl Session {
    /// Runs an insert of no rows, which writes nothing to the disk. It still fails if the server is
    /// read-only, if the login may not append to the log, or if the log's tables are missing.
    pub(crate) async fn probe_write_access(&mut self) -> Result<()> {
        let sql = "INSERT INTO rowmq_segments \
                   SELECT s.* FROM rowmq_segments s, rowmq_partitions p WHERE 1 = 0";
        self.execute(Sql::new(sql, vec![])).await.map(drop)
    }

    /// Inserts and deletes a row, so that the commit has something to write. Each caller has its
    /// own row, so that a broker whose commit hangs does not block the probes of other brokers.
    pub(crate) async fn probe_disk(&mut self, nonce: u64) -> Result<()> {
        let name = format!("probe {nonce:016x}");
        for sql in [
            "INSERT INTO rowmq_counters (name, value) VALUES (?, 0)",
            "DELETE FROM rowmq_counters WHERE name = ?",
        ] {
            self.execute(Sql::new(sql, values![name.as_str()])).await?;
        }
        Ok(())
    }
}
