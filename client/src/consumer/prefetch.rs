//! Chooses how many messages to receive when the messages have timeouts.
//!
//! A message with a timeout is released if it waits too long for a handler. That wastes a delivery,
//! and so a share of the group's rate limit. The window therefore shrinks to the number of messages
//! that can start in time.

use rowmq_api::Delivery;

pub struct PrefetchWindow {
    max: usize,
    /// Grows or shrinks by one for each message with a timeout, so it settles at the size where
    /// half of the messages finish promptly.
    window: usize,
    /// Whether the last received messages had timeouts.
    has_timeouts: bool,
    /// Whether some of the last received messages had an order key. Such a message may have to wait
    /// even while a handler is idle.
    ordered: bool,
}

impl PrefetchWindow {
    pub fn new(max: usize) -> Self {
        Self { max, window: max, has_timeouts: false, ordered: false }
    }

    /// Returns how many messages to ask for, if `idle` handlers could each take `size` messages
    /// now.
    pub fn wanted(&self, idle: usize, size: usize) -> usize {
        if !self.has_timeouts {
            return self.max;
        }
        let start_at_once = if self.ordered { size } else { idle.saturating_mul(size) };
        self.window.max(start_at_once).min(self.max)
    }

    pub fn received(&mut self, messages: &[Delivery]) {
        if !messages.is_empty() {
            self.has_timeouts = messages.iter().any(|message| message.timeout.is_some());
            self.ordered = messages.iter().any(|message| message.order_key.is_some());
        }
    }

    /// Grows the window, for messages that finished so soon after their arrival that more messages
    /// could have waited behind them.
    pub fn grow(&mut self, messages: usize) {
        self.window = (self.window + messages).min(self.max);
    }

    /// Shrinks the window, for messages that finished late or were released.
    pub fn shrink(&mut self, messages: usize) {
        self.window = self.window.saturating_sub(messages);
    }
}
