//! Registered consumers, and sequential consumers.
//!
//! A sequential consumer takes a list of messages, works through it in order, and settles by
//! message id. It has no receipts and extends no lease. The sequential operations read the catalog
//! together with the registration, so they check the caller's right themselves, at no extra cost.

use rowmq_api::{
    Consumer, Consumers, Delivery, Name, PageQuery, Registration, check_count, limits,
};

use super::Handle;
use crate::{
    Result,
    broker::{Right, SequentialConsumer, Settlement},
};

impl Handle {
    /// Registers a consumer, or renews it.
    pub async fn register(
        &self,
        group: &Name,
        consumer: &Name,
        registration: Registration,
    ) -> Result<Consumer> {
        let broker = self.accept(Right::Consume(group), &registration).await?;
        Ok(broker.register(&self.caller, group, consumer, registration).await?)
    }

    /// Removes a consumer, and releases its leases.
    pub async fn deregister(&self, group: &Name, consumer: &Name) -> Result<()> {
        let broker = self.allow(Right::Consume(group)).await?;
        Ok(broker.deregister(group, consumer).await?)
    }

    pub async fn consumers(&self, group: &Name, query: &PageQuery) -> Result<Consumers> {
        let broker = self.accept(Right::ObserveGroup(group), query).await?;
        Ok(broker.consumers(&self.caller, group, query).await?)
    }

    /// Registers a sequential consumer, or renews it. Returns those of its topics that its group
    /// does not subscribe to.
    pub async fn renew_sequential(&self, consumer: &SequentialConsumer) -> Result<Vec<Name>> {
        check_count("topics", consumer.topics.len(), limits::SUBSCRIPTIONS)?;
        Ok(self.broker().renew_sequential(&self.caller, consumer).await?)
    }

    /// Leases up to `max` messages of each of the consumer's topics, without waiting. A `max` above
    /// the limit of a batch is lowered to that limit.
    pub async fn receive_sequential(
        &self,
        consumer: &SequentialConsumer,
        max: u32,
    ) -> Result<Vec<Delivery>> {
        check_count("topics", consumer.topics.len(), limits::SUBSCRIPTIONS)?;
        Ok(self
            .broker()
            .receive_sequential(&self.caller, consumer, max.min(limits::BATCH as u32))
            .await?)
    }

    /// Marks the consumer as stopping. It gets no more messages, even if it continues to receive.
    pub async fn retire_sequential(&self, consumer: &SequentialConsumer) -> Result<()> {
        Ok(self.broker().retire_sequential(&self.caller, consumer).await?)
    }

    /// Settles the messages that their sequential consumers still hold. A repeat changes nothing.
    pub async fn settle_by_id(&self, settlements: Vec<Settlement>) -> Result<()> {
        check_count("settlements", settlements.len(), limits::BATCH)?;
        Ok(self.broker().settle_by_id(&self.caller, settlements).await?)
    }
}
