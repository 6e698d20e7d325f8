//! The rows that applications insert to publish, and those of them that were set aside.
//!
//! A row is deleted by the transaction that publishes it. No position is kept, so there is none for
//! a late commit to fall behind.

use bytes::Bytes;
use rowmq_api::limits;
use rowmq_engine::Millis;

use super::within_read_limit;
use crate::{
    Error, Result, Session,
    sql::{Row, Sql, Table, values},
};

const OUTBOX: Table = Table {
    name: "rowmq_outbox",
    key: "id",
    rest: "topic, body, message_key, tag, headers, dedup_id, delay, options",
};
/// Its other columns are those of the outbox.
const REJECTED: Table =
    Table { name: "rowmq_outbox_rejected", key: "id", rest: "outbox_id, rejected_at, reason" };

/// The rows that one read takes.
const STEP: usize = 2048;

/// A row as its application wrote it. Except in `body`, an empty text is the same as NULL.
#[derive(Clone, Debug, Default)]
pub struct OutboxRow {
    pub id: i64,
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
        let (id, has_body) = (row.int()?, row.int()? == 1);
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
    /// By id.
    pub rows: Vec<OutboxRow>,
    /// The ids of rows that were not read, as they are larger than any request may be.
    pub oversized: Vec<i64>,
    /// The ids of rows with text that the server cannot send as UTF-8.
    pub unreadable: Vec<i64>,
}

/// A row that was set aside, with the start of its texts.
#[derive(Clone, Debug)]
pub struct Rejection {
    pub id: i64,
    pub outbox_id: i64,
    pub rejected_at: Millis,
    pub reason: String,
    pub topic: String,
    pub key: String,
    pub body: String,
}

impl Rejection {
    /// Reads rows by their ids. Each text takes the place of the `@` in `wrapper`.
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

/// `template` for each of the outbox's text columns, which take the place of its `@`.
fn each_column(template: &str, separator: &str) -> String {
    let columns = OUTBOX.rest.split(", ").map(|column| template.replace('@', column));
    columns.collect::<Vec<_>>().join(separator)
}

impl Session {
    pub async fn outbox(&mut self) -> Result<OutboxPage> {
        let size = each_column("CAST(COALESCE(OCTET_LENGTH(@), 0) AS {integer})", " + ");
        let sql = format!("SELECT id, {size} FROM rowmq_outbox ORDER BY id LIMIT {STEP}");
        let sizes = self.query(Sql::new(sql, vec![]), |row| Ok((row.int()?, row.int()?))).await?;
        let (oversized, mut sizes): (Vec<_>, Vec<_>) =
            sizes.into_iter().partition(|(_, size)| *size > limits::REQUEST_BYTES as i64);
        sizes.truncate(within_read_limit(sizes.iter().map(|(_, size)| *size)));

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

    /// Runs `sql` for the list `ids`, outside a transaction. One text that is not UTF-8 fails the
    /// whole statement, so a list that fails is halved until those rows are found. Returns the
    /// other rows, and the ids of those.
    async fn query_readable<T>(
        &mut self,
        sql: Sql,
        ids: &[i64],
        read: fn(&mut Row) -> Result<T>,
    ) -> Result<(Vec<T>, Vec<i64>)> {
        let (mut rows, mut unreadable, mut lists) = (Vec::new(), Vec::new(), vec![ids]);
        while let Some(list) = lists.pop() {
            match self.query(sql.clone().list(list.to_vec()), read).await {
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

    /// Locks those of `ids` that no other broker has taken, and returns them. They are locked after
    /// any transaction and before any partition.
    pub async fn lock_outbox(&mut self, mut ids: Vec<i64>) -> Result<Vec<i64>> {
        ids.sort_unstable();
        // For the key alone, MySQL would scan, and wait for applications' open transactions.
        let sql = "SELECT id, CASE WHEN topic IS NULL THEN 0 ELSE 1 END FROM rowmq_outbox {by key} \
                   WHERE id IN (?...) ORDER BY id {lock}";
        self.query(Sql::new(sql, vec![]).list(ids), Row::int).await
    }

    pub async fn delete_from_outbox(&mut self, ids: Vec<i64>) -> Result<()> {
        self.delete_ids(&OUTBOX, ids).await
    }

    /// Moves locked rows to the rejected ones.
    pub async fn reject(&mut self, ids: Vec<i64>, reason: &str, now: Millis) -> Result<()> {
        let columns = OUTBOX.rest;
        let sql = format!(
            "INSERT INTO rowmq_outbox_rejected (outbox_id, rejected_at, reason, {columns}) \
             SELECT id, ?, ?, {columns} FROM rowmq_outbox {{by key}} WHERE id IN (?...) ORDER BY id"
        );
        self.change(Sql::new(sql, values![now, reason]).list(ids.clone())).await?;
        self.delete_from_outbox(ids).await
    }

    pub async fn rejections(&mut self, after: i64, limit: u32) -> Result<Vec<Rejection>> {
        let sql = "SELECT id FROM rowmq_outbox_rejected WHERE id > ? ORDER BY id LIMIT ?";
        let ids = self.query(Sql::new(sql, values![after, i64::from(limit)]), Row::int).await?;
        let (mut rows, unreadable) =
            self.query_readable(Rejection::query("@"), &ids, Rejection::read).await?;
        // Only PostgreSQL has unreadable rows. This makes it send their bytes as they are stored.
        let as_stored = Rejection::query("convert_to(@, 'SQL_ASCII')").list(unreadable);
        rows.extend(self.query(as_stored, Rejection::read).await?);
        rows.sort_unstable_by_key(|row| row.id);
        Ok(rows)
    }

    /// How many rows are set aside, up to `most`.
    pub async fn count_rejections(&mut self, most: i64) -> Result<i64> {
        let sql = "SELECT COUNT(*) FROM \
                   (SELECT id FROM rowmq_outbox_rejected ORDER BY id LIMIT ?) counted";
        Ok(self.first(Sql::new(sql, values![most]), Row::int).await?.unwrap_or_default())
    }

    /// Says whether there was such a row.
    pub async fn delete_rejection(&mut self, id: i64) -> Result<bool> {
        Ok(self.change(REJECTED.delete("id = ?", values![id])).await? > 0)
    }
}
