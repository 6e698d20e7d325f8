//! The outbox, into which applications insert rows to publish them, and the rows that were
//! rejected.
//!
//! A row is deleted by the transaction that publishes it. The broker keeps no read position, so it
//! cannot skip a row that an application commits late.

use bytes::Bytes;
use rowmq_api::limits;
use rowmq_engine::Millis;

use super::count_within_read_limit;
use crate::{
    Error, OutboxId, Result, Session,
    sql::{Row, Sql, Table, Value, values},
};

const OUTBOX: Table = Table {
    name: "rowmq_outbox",
    key: "id",
    rest: "topic, body, message_key, tag, headers, dedup_id, delay, options",
};
/// The table also has all text columns of the outbox.
const REJECTED: Table =
    Table { name: "rowmq_outbox_rejected", key: "id", rest: "outbox_id, rejected_at, reason" };

/// The most rows that one read returns.
const PAGE_ROWS: usize = 2048;

/// A row as its application wrote it. Except in `body`, an empty text is the same as NULL.
#[derive(Clone, Debug, Default)]
pub struct OutboxRow {
    pub id: OutboxId,
    pub topic: Bytes,
    pub body: Option<Bytes>,
    pub key: Bytes,
    pub tag: Bytes,
    pub headers: Bytes,
    pub dedup_id: Bytes,
    pub delay: Bytes,
    pub options: Bytes,
}

impl OutboxRow {
    fn read(row: &mut Row) -> Result<Self> {
        let (id, has_body) = (row.int()?, row.int::<i64>()? == 1);
        Ok(Self {
            id,
            topic: row.bytes()?,
            body: Some(row.bytes()?).filter(|_| has_body),
            key: row.bytes()?,
            tag: row.bytes()?,
            headers: row.bytes()?,
            dedup_id: row.bytes()?,
            delay: row.bytes()?,
            options: row.bytes()?,
        })
    }
}

/// The first rows of the outbox.
#[derive(Debug, Default)]
pub struct OutboxPage {
    /// The readable rows, by id.
    pub rows: Vec<OutboxRow>,
    /// The ids of rows that were not read, as they are larger than any request may be.
    pub oversized: Vec<OutboxId>,
    /// The ids of rows with text that the server cannot send as UTF-8.
    pub unreadable: Vec<OutboxId>,
}

/// A rejected row, with the start of each of its texts.
#[derive(Clone, Debug)]
pub struct RejectedOutboxRow {
    pub id: i64,
    pub outbox_id: OutboxId,
    pub rejected_at: Millis,
    pub reason: String,
    pub topic: String,
    pub key: String,
    pub body: String,
}

impl RejectedOutboxRow {
    /// A query for rows by their ids. Each text column takes the place of the `@` in `wrapper`.
    fn query(wrapper: &str) -> Sql {
        let texts = ["topic", "message_key", "body"].map(|column| {
            wrapper.replace('@', &format!("SUBSTR(COALESCE({column}, ''), 1, 1024)"))
        });
        let (Table { name, rest, .. }, texts) = (REJECTED, texts.join(", "));
        Sql::new(format!("SELECT id, {rest}, {texts} FROM {name} WHERE id IN (?...)"), vec![])
    }

    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self {
            id: row.int()?,
            outbox_id: row.int()?,
            rejected_at: row.int()?,
            reason: row.text()?,
            topic: row.text()?,
            key: row.text()?,
            body: row.text()?,
        })
    }
}

/// Repeats `template` for each text column of the outbox, with the column in place of the `@`.
fn each_column(template: &str, separator: &str) -> String {
    let columns = OUTBOX.rest.split(", ").map(|column| template.replace('@', column));
    columns.collect::<Vec<_>>().join(separator)
}

impl Session {
    pub async fn get_outbox_page(&mut self) -> Result<OutboxPage> {
        // Read the sizes first, so that large rows cannot take all memory.
        let size = each_column("CAST(COALESCE(OCTET_LENGTH(@), 0) AS {integer})", " + ");
        let sql = format!("SELECT id, {size} FROM rowmq_outbox ORDER BY id LIMIT {PAGE_ROWS}");
        let sizes =
            self.query(Sql::new(sql, vec![]), |row| Ok((row.int()?, row.int::<i64>()?))).await?;
        let (oversized, mut sizes): (Vec<_>, Vec<_>) =
            sizes.into_iter().partition(|(_, size)| *size > limits::REQUEST_BYTES as i64);
        sizes.truncate(count_within_read_limit(sizes.iter().map(|(_, size)| *size)));

        let sql = format!(
            "SELECT id, CAST(CASE WHEN body IS NULL THEN 0 ELSE 1 END AS {{integer}}), {} \
             FROM rowmq_outbox WHERE id IN (?...) ORDER BY id",
            each_column("COALESCE(@, '')", ", ")
        );
        let ids = Vec::from_iter(sizes.into_iter().map(|(id, _)| id));
        let (rows, unreadable) =
            self.query_readable(Sql::new(sql, vec![]), &ids, OutboxRow::read).await?;
        let oversized = oversized.into_iter().map(|(id, _)| id).collect();
        Ok(OutboxPage { rows, oversized, unreadable })
    }

    /// Runs `sql` for the list `ids`. Returns the readable rows, and the ids of the rows with text
    /// that is not UTF-8.
    ///
    /// One such text fails the whole statement, so a list that fails is halved until those rows are
    /// found. Call this outside a transaction, which the first failure would abort.
    async fn query_readable<Id: Copy + Into<Value>, T>(
        &mut self,
        sql: Sql,
        ids: &[Id],
        read: fn(&mut Row) -> Result<T>,
    ) -> Result<(Vec<T>, Vec<Id>)> {
        let (mut rows, mut unreadable, mut lists) = (Vec::new(), Vec::new(), vec![ids]);
        while let Some(list) = lists.pop() {
            match self.query(sql.clone().with_list(list.to_vec()), read).await {
                Ok(found) => rows.extend(found),
                Err(Error::Encoding(_)) if list.len() == 1 => unreadable.extend(list),
                Err(Error::Encoding(_)) => {
                    let (first, second) = list.split_at(list.len() / 2);
                    lists.extend([second, first]);
                }
                Err(error) => return Err(error),
            }
        }
        Ok((rows, unreadable))
    }

    /// Locks the rows among `ids` that no other broker has published yet, and returns their ids. In
    /// the lock order, outbox rows come after prepared transactions and before partitions.
    pub async fn lock_outbox_rows(&mut self, mut ids: Vec<OutboxId>) -> Result<Vec<OutboxId>> {
        ids.sort_unstable();
        // Select a column besides the key. For the key alone MySQL would scan the table, and wait
        // for applications' open transactions.
        let sql = "SELECT id, CASE WHEN topic IS NULL THEN 0 ELSE 1 END FROM rowmq_outbox {by key} \
                   WHERE id IN (?...) ORDER BY id {lock}";
        self.query(Sql::new(sql, vec![]).with_list(ids), Row::int).await
    }

    pub async fn delete_outbox_rows(&mut self, ids: Vec<OutboxId>) -> Result<()> {
        self.delete_ids(&OUTBOX, ids).await
    }

    /// Moves locked rows from the outbox to the table of rejected rows.
    pub async fn reject_outbox_rows(
        &mut self,
        ids: Vec<OutboxId>,
        reason: &str,
        now: Millis,
    ) -> Result<()> {
        let columns = OUTBOX.rest;
        let sql = format!(
            "INSERT INTO rowmq_outbox_rejected (outbox_id, rejected_at, reason, {columns}) \
             SELECT id, ?, ?, {columns} FROM rowmq_outbox {{by key}} WHERE id IN (?...) ORDER BY id"
        );
        self.execute(Sql::new(sql, values![now, reason]).with_list(ids.clone())).await?;
        self.delete_outbox_rows(ids).await
    }

    pub async fn list_rejected_outbox_rows(
        &mut self,
        after: i64,
        limit: u32,
    ) -> Result<Vec<RejectedOutboxRow>> {
        let sql = "SELECT id FROM rowmq_outbox_rejected WHERE id > ? ORDER BY id LIMIT ?";
        let ids: Vec<i64> =
            self.query(Sql::new(sql, values![after, i64::from(limit)]), Row::int).await?;
        let (mut rows, unreadable) = self
            .query_readable(RejectedOutboxRow::query("@"), &ids, RejectedOutboxRow::read)
            .await?;
        // Only PostgreSQL has unreadable rows. The conversion makes it send their bytes as they are
        // stored.
        let as_stored =
            RejectedOutboxRow::query("convert_to(@, 'SQL_ASCII')").with_list(unreadable);
        rows.extend(self.query(as_stored, RejectedOutboxRow::read).await?);
        rows.sort_unstable_by_key(|row| row.id);
        Ok(rows)
    }

    /// How many rows have been rejected, counting up to `max`.
    pub async fn count_rejected_outbox_rows(&mut self, max: i64) -> Result<i64> {
        let sql = "SELECT COUNT(*) FROM \
                   (SELECT id FROM rowmq_outbox_rejected ORDER BY id LIMIT ?) counted";
        Ok(self.query_first(Sql::new(sql, values![max]), Row::int).await?.unwrap_or_default())
    }

    /// Deletes a rejected row, and returns whether it existed.
    pub async fn delete_rejected_outbox_row(&mut self, id: i64) -> Result<bool> {
        Ok(self.execute(REJECTED.delete("id = ?", values![id])).await? > 0)
    }
}
