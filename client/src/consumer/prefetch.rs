//! How many messages to ask for, once they have turned out to carry timeouts.
//!
//! Such a message is given back if it waits too long for a handler, which wastes a delivery, and
//! with it a share of the group's rate limit. So receives shrink to what starts in time.

use rowmq_api::Delivery;

pub struct Appetite {
    most: usize,
    /// Moves by one for each message with a timeout, so it rests where half of them are prompt.
    window: usize,
    /// The latest messages had timeouts.
    timed: bool,
    /// Some of them were bound by order, so an idle handler may be of no use to them.
    ordered: bool,
}

impl Appetite {
    pub fn new(most: usize) -> Self {
        Self { most, window: most, timed: false, ordered: false }
    }

    /// `idle` handlers could each take `size` messages now.
    pub fn wanted(&self, idle: usize, size: usize) -> usize {
        if !self.timed {
            return self.most;
        }
        let start_at_once = if self.ordered { size } else { idle.saturating_mul(size) };
        self.window.max(start_at_once).min(self.most)
    }

    pub fn received(&mut self, messages: &[Delivery]) {
        if !messages.is_empty() {
            self.timed = messages.iter().any(|message| message.timeout.is_some());
            self.ordered = messages.iter().any(|message| message.order_key.is_some());
        }
    }

    /// Messages were finished so soon after their arrival that more could have waited behind them.
    pub fn prompt(&mut self, messages: usize) {
        self.window = (self.window + messages).min(self.most);
    }

    /// Messages were finished later than that, or given back.
    pub fn late(&mut self, messages: usize) {
        self.window = self.window.saturating_sub(messages);
    }
}
