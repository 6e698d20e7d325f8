//! What a delivery of the remote becomes here.

use rowmq_api::{Delivery, MIRROR_PATH, Message};

/// The two ends of a mirror, each as `CLUSTER/TOPIC`.
pub(super) struct Ends {
    pub from: String,
    pub to: String,
}

impl Ends {
    /// `None` for a message that has been here already, which is what ends a loop.
    pub fn copy(&self, delivery: Delivery) -> Option<Message> {
        let Delivery { id, body, key, tag, lookup_keys, mut headers, .. } = delivery;
        let path = match headers.get(MIRROR_PATH) {
            Some(path) if path.split(',').any(|stop| stop == self.to) => return None,
            Some(path) => format!("{path},{}", self.from),
            None => self.from.clone(),
        };
        headers.insert(MIRROR_PATH.to_owned(), path);
        let mut message = Message::new(body).dedup_id(format!("rowmq-mirror/{}/{id}", self.from));
        (message.key, message.tag) = (key, tag);
        (message.lookup_keys, message.headers) = (lookup_keys, headers);
        Some(message)
    }
}
