//! A topic's messages as one group sees them. Delivery and traces must agree on that.

use rowmq_api::Span;
use rowmq_engine::{LogEntry, Selector};
use rowmq_store::{Error as StoreError, Group, Result, Stored, Topic};

pub struct View {
    selector: Option<Selector>,
    ttl: Option<Span>,
}

impl View {
    pub fn new(group: &Group, topic: &Topic) -> Result<Self> {
        let subscription = group.spec.subscription(&topic.name);
        let selector =
            subscription.map_or(Ok(None), |it| Selector::new(&it.tags, it.filter.as_deref()));
        Ok(Self {
            selector: selector.map_err(|_| StoreError::Damaged("filter"))?,
            ttl: topic.spec.ttl,
        })
    }

    pub fn entry(&self, message: &Stored) -> Result<LogEntry> {
        let mut entry = message.entry(self.ttl)?;
        if let Some(selector) = &self.selector {
            let labels = message.record.labels()?;
            entry.unwanted |= !selector.passes(labels.tag, labels.key, &labels.headers);
        }
        Ok(entry)
    }
}
