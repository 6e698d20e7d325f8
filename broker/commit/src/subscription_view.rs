//! Applies a subscription's filter and a topic's `ttl` to stored messages.

use rowmq_api::Span;
use rowmq_engine::{LogEntry, Selector};
use rowmq_store::{Error as StoreError, Group, Result, StoredMessage, Topic};

/// A topic's messages as one group sees them. Delivery and traces both use this, so that they
/// agree.
pub struct SubscriptionView {
    selector: Option<Selector>,
    ttl: Option<Span>,
}

impl SubscriptionView {
    pub fn new(group: &Group, topic: &Topic) -> Result<Self> {
        let subscription = group.spec.subscription(&topic.name);
        let selector =
            subscription.map_or(Ok(None), |it| Selector::new(&it.tags, it.filter.as_deref()));
        Ok(Self {
            selector: selector.map_err(|_| StoreError::Damaged("filter"))?,
            ttl: topic.spec.ttl,
        })
    }

    pub fn entry(&self, message: &StoredMessage) -> Result<LogEntry> {
        let mut entry = message.entry(self.ttl)?;
        if let Some(selector) = &self.selector {
            let labels = message.record.labels()?;
            entry.filtered_out |= !selector.matches(labels.tag, labels.key, &labels.headers);
        }
        Ok(entry)
    }
}
