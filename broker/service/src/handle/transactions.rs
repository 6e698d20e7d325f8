//! Transactional messages and the outbox.
//!
//! These methods check only that the caller is known. A transaction can have several topics, so
//! each operation then checks the caller's right to those topics.

use rowmq_api::{
    CheckPoll, Checks, Name, PageQuery, Prepare, RejectedRows, Transaction, TransactionId,
    TransactionIds, TransactionQuery, Transactions,
};
use tokio_util::sync::CancellationToken;

use super::Handle;
use crate::{Result, broker::Right};

impl Handle {
    pub async fn prepare_transaction(
        &self,
        mut prepare: Prepare,
        idempotency_key: Option<&[u8]>,
    ) -> Result<TransactionIds> {
        let broker = self.accept(Right::Connect, &prepare).await?;
        prepare.messages.iter_mut().for_each(|it| self.propagate_trace(&mut it.message));
        let request_id = self.request_id(idempotency_key)?;
        Ok(broker.prepare_transaction(&self.caller, prepare, &self.origin(), request_id).await?)
    }

    /// Commits the transaction, or else rolls it back.
    pub async fn decide_transaction(
        &self,
        id: TransactionId,
        commit: bool,
    ) -> Result<TransactionIds> {
        let broker = self.allow(Right::Connect).await?;
        Ok(broker.decide_transaction(&self.caller, id, commit).await?)
    }

    pub async fn transaction(&self, id: TransactionId) -> Result<Transaction> {
        let broker = self.allow(Right::Connect).await?;
        Ok(broker.transaction(&self.caller, id).await?)
    }

    pub async fn transactions(&self, query: &TransactionQuery) -> Result<Transactions> {
        let broker = self.accept(Right::Connect, query).await?;
        Ok(broker.transactions(&self.caller, query).await?)
    }

    /// Claims the transactions that are due for a check-back. Cancelling `stopping` ends the wait
    /// for them.
    pub async fn poll_checks(
        &self,
        producer: &Name,
        poll: &CheckPoll,
        stopping: &CancellationToken,
    ) -> Result<Checks> {
        let broker = self.accept(Right::Connect, poll).await?;
        Ok(broker.checks(&self.caller, producer, poll, stopping).await?)
    }

    /// Lists the outbox rows that could not be published.
    pub async fn rejected_rows(&self, query: &PageQuery) -> Result<RejectedRows> {
        let broker = self.accept(Right::Administer, query).await?;
        Ok(broker.rejected_rows(query).await?)
    }

    pub async fn delete_rejected_row(&self, id: i64) -> Result<()> {
        let broker = self.allow(Right::Administer).await?;
        Ok(broker.delete_rejected_row(&self.caller, id).await?)
    }
}
