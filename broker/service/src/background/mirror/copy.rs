//! Turns a delivery from the remote cluster into a local message.

use rowmq_api::{Delivery, MIRROR_PATH, Message};

/// The source and the destination of a mirror, each as `CLUSTER/TOPIC`.
pub(super) struct Endpoints {
    pub from: String,
    pub to: String,
}

impl Endpoints {
    /// Returns the copy to publish. Returns `None` if the message has already been in the
    /// destination topic, so that mirrors in a cycle do not copy it for ever.
    pub fn copy(&self, delivery: Delivery) -> Option<Message> {
        let Delivery { id, body, key, tag, lookup_keys, mut headers, .. } = delivery;
        let path = match headers.get(MIRROR_PATH) {
            Some(path) if path.split(',').any(|hop| hop == self.to) => return None,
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
