//! Producers' transactions. These are not SQL transactions: a producer prepares messages, and
//! commits or rolls them back later.

use rowmq_api::{MessageId, Name, Span, TransactionId, TransactionStatus};
use rowmq_engine::Millis;
use serde::{Deserialize, Serialize};

use super::idempotency::{from_deltas, to_deltas};
use crate::{
    Catalog, Result, Session, TopicId,
    encoding::{decode, encode},
    sql::{Row, Sql, Table, Value, values},
};

const TRANSACTIONS: Table =
    Table { name: "rowmq_transactions", key: "id", rest: "producer, check_at, decided_at, state" };

const FORMAT: &str = "transaction";

#[derive(Clone, Debug)]
pub struct TransactionRow {
    pub id: TransactionId,
    pub producer: Name,
    /// When the next check-back is due, or `Millis::NEVER`.
    pub check_at: Millis,
    /// `Millis::NEVER` while the transaction is undecided.
    pub decided_at: Millis,
    /// The ids that the producer was given for its messages. A message that repeats a `dedupId` has
    /// the id of the first message with that `dedupId`.
    pub ids: Vec<MessageId>,
    pub state: TransactionState,
}

/// The part of a transaction's row that no query filters by. It is stored as one encoded column.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TransactionState {
    pub committed: bool,
    pub prepared_at: Millis,
    /// Each topic's id and name, as of `catalog_revision`.
    pub topics: Vec<(TopicId, Name)>,
    pub catalog_revision: i64,
    /// The total size of the transaction's records.
    pub bytes: i64,
    pub checks: u32,
    pub max_checks: u32,
    #[serde(with = "crate::encoding::span_as_millis")]
    pub check_interval: Span,
    /// `Millis::NEVER` until the last check-back is handed out.
    pub give_up_at: Millis,
}

impl TransactionRow {
    /// The most rows that one call of a list method returns.
    pub const PAGE_ROWS: usize = 256;

    /// The ids of the transaction's prepared messages, which follow its own id without a gap.
    pub fn prepared_ids(&self) -> impl Iterator<Item = MessageId> + use<> {
        (self.id.0 + 1..).take(self.ids.len()).map(MessageId)
    }

    /// The name of the transaction's topic with this id, unless that topic has been deleted.
    pub fn topic(&self, catalog: &Catalog, id: TopicId) -> Option<&Name> {
        let (_, name) = self.state.topics.iter().find(|(topic, _)| *topic == id)?;
        let is_newer = self.state.catalog_revision > catalog.revision;
        (is_newer || catalog.has_topic(id, name)).then_some(name)
    }

    /// The status at `now`. A transaction whose topics have all been deleted is rolled back, even
    /// before its row says so.
    pub fn status(&self, catalog: &Catalog, now: Millis) -> TransactionStatus {
        let is_empty =
            || self.state.topics.iter().all(|(id, _)| self.topic(catalog, *id).is_none());
        if self.state.committed {
            TransactionStatus::Committed
        } else if !self.is_undecided() || is_empty() {
            TransactionStatus::RolledBack
        } else if self.state.give_up_at <= now {
            TransactionStatus::GivenUp
        } else {
            TransactionStatus::Prepared
        }
    }

    /// Counts a check-back, and schedules the next. After the last check-back, the producer still
    /// has a whole interval to reply.
    pub fn record_check(&mut self, now: Millis) {
        let TransactionState { checks, max_checks, check_interval, give_up_at, .. } =
            &mut self.state;
        *checks += 1;
        let next = now + *check_interval + Span::MILLISECOND;
        (self.check_at, *give_up_at) =
            if checks < max_checks { (next, Millis::NEVER) } else { (Millis::NEVER, next) };
    }

    pub fn is_undecided(&self) -> bool {
        self.decided_at == Millis::NEVER
    }

    pub fn decide(&mut self, commit: bool, now: Millis) {
        (self.state.committed, self.decided_at, self.check_at) = (commit, now, Millis::NEVER);
    }

    fn read(row: &mut Row) -> Result<Self> {
        let (id, producer) = (row.int()?, row.name()?);
        let (check_at, decided_at) = (row.int()?, row.int()?);
        let (ids, state) = decode(FORMAT, row.slice()?)?;
        Ok(Self { id, producer, check_at, decided_at, ids: from_deltas(ids), state })
    }

    fn row(&self) -> Result<Vec<Value>> {
        let state = encode(FORMAT, &(to_deltas(&self.ids), &self.state))?;
        Ok(values![self.id, &self.producer, self.check_at, self.decided_at, state])
    }
}

/// A position in the list of transactions that are due for a check-back.
#[derive(Clone, Copy, Debug)]
pub struct CheckPosition {
    pub check_at: Millis,
    pub id: TransactionId,
}

impl CheckPosition {
    /// The position before all transactions.
    pub const START: Self = Self { check_at: Millis(0), id: TransactionId(0) };
}

impl Session {
    pub async fn get_transaction(&mut self, id: TransactionId) -> Result<Option<TransactionRow>> {
        self.query_first(TRANSACTIONS.select("WHERE id = ?", values![id]), TransactionRow::read)
            .await
    }

    /// Locks the transactions among `ids` that exist. In the lock order, transactions come before
    /// partitions.
    pub async fn lock_transactions(
        &mut self,
        mut ids: Vec<TransactionId>,
    ) -> Result<Vec<TransactionRow>> {
        ids.sort_unstable();
        ids.dedup();
        let sql = TRANSACTIONS.select("{by key} WHERE id IN (?...) ORDER BY id {lock}", vec![]);
        self.query(sql.with_list(ids), TransactionRow::read).await
    }

    /// Stores transactions that are new, or that the caller has locked.
    pub async fn upsert_transactions(&mut self, rows: &[TransactionRow]) -> Result<()> {
        let rows = rows.iter().map(TransactionRow::row).collect::<Result<_>>()?;
        self.upsert(&TRANSACTIONS, rows).await
    }

    /// The next page of transactions, by id.
    pub async fn list_transactions(
        &mut self,
        after: TransactionId,
        only_undecided: bool,
    ) -> Result<Vec<TransactionRow>> {
        let (limit, never) = (TransactionRow::PAGE_ROWS, Millis::NEVER);
        let clauses = match only_undecided {
            true => format!("WHERE decided_at = {never} AND id > ? ORDER BY id LIMIT {limit}"),
            false => format!("WHERE id > ? ORDER BY id LIMIT {limit}"),
        };
        self.query(TRANSACTIONS.select(&clauses, values![after]), TransactionRow::read).await
    }

    /// The next page of a producer's transactions that are due for a check-back.
    pub async fn list_transactions_to_check(
        &mut self,
        producer: &Name,
        after: CheckPosition,
        now: Millis,
    ) -> Result<Vec<TransactionRow>> {
        let CheckPosition { check_at, id } = after;
        let clauses = format!(
            "WHERE producer = ? AND check_at >= ? AND check_at <= ? AND (check_at > ? OR id > ?) \
             ORDER BY check_at, id LIMIT {}",
            TransactionRow::PAGE_ROWS
        );
        let sql = TRANSACTIONS.select(&clauses, values![producer, check_at, now, check_at, id]);
        self.query(sql, TransactionRow::read).await
    }

    /// Some of the transactions that were decided by `time`.
    pub async fn list_decided_transaction_ids(
        &mut self,
        time: Millis,
    ) -> Result<Vec<TransactionId>> {
        let sql = "SELECT id FROM rowmq_transactions WHERE decided_at <= ? \
                   ORDER BY decided_at LIMIT 2048";
        self.query(Sql::new(sql, values![time]), Row::int).await
    }

    pub async fn delete_transactions(&mut self, ids: &[TransactionId]) -> Result<()> {
        self.delete_ids(&TRANSACTIONS, ids.to_vec()).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_is_fixed() {
        let state = TransactionState {
            committed: true,
            prepared_at: Millis(1),
            topics: vec![(TopicId(2), "t".parse().unwrap())],
            catalog_revision: 3,
            bytes: 4,
            checks: 5,
            max_checks: 6,
            check_interval: Span::from_millis(7),
            give_up_at: Millis(8),
        };
        let bytes = encode(FORMAT, &state).unwrap();
        assert_eq!(&bytes[..], b"\x01\x01\x02\x01\x04\x01t\x06\x08\x05\x06\x0e\x10");
        let decoded: TransactionState = decode(FORMAT, &bytes).unwrap();
        assert_eq!(decoded.check_interval, state.check_interval);
    }
}
