//! Statements that find out whether the database would take a publish, and keep it.

use super::{Sql, values};
use crate::{Result, Session};

impl Session {
    /// Inserts no row, and so costs no write to the disk. It still fails on a server that is
    /// read-only, and if the login may not append to the log or the log's tables are missing.
    pub(crate) async fn probe_rights(&mut self) -> Result<()> {
        let sql = "INSERT INTO rowmq_segments \
                   SELECT s.* FROM rowmq_segments s, rowmq_partitions p WHERE 1 = 0";
        self.change(Sql::new(sql, vec![])).await.map(drop)
    }

    /// Gives the commit something to write, and leaves nothing behind. The row is the caller's own,
    /// so that a broker whose commit hangs does not block the probes of others.
    pub(crate) async fn probe_disk(&mut self, nonce: u64) -> Result<()> {
        let name = format!("probe {nonce:016x}");
        for sql in [
            "INSERT INTO rowmq_counters (name, value) VALUES (?, 0)",
            "DELETE FROM rowmq_counters WHERE name = ?",
        ] {
            self.change(Sql::new(sql, values![name.as_str()])).await?;
        }
        Ok(())
    }
}
