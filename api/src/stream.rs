//! The frames of the WebSocket at `/v1/stream`.
//!
//! A request frame has one field that is named after its verb. That field holds the body that the
//! HTTP route of the same name takes.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Ack, Delivery, Extend, Invalid, Nack, Name, Problem, Publish, Published, Receipts, Settled,
    Span, Validate, decode,
    invalid::{check_bytes, check_count, check_range, parse},
    limits,
};

/// The subprotocol that the broker selects if a client offers it.
pub const PROTOCOL: &str = "rowmq.v1";
/// The most groups that one connection subscribes to.
pub const SUBSCRIPTIONS: usize = 64;

/// A client's frame.
#[derive(Debug)]
#[non_exhaustive]
pub struct Frame {
    /// Returned in the reply. A frame without an id gets a reply only if it is refused.
    pub id: Option<u64>,
    /// The request, or the reason why it is invalid.
    pub request: Result<Request, Invalid>,
}

#[derive(Debug)]
pub enum Request {
    Publish {
        topic: Name,
        publish: Publish,
        idempotency_key: Option<String>,
    },
    Subscribe {
        group: Name,
        subscribe: Subscribe,
    },
    /// Lets the broker send this many more messages.
    Credit {
        group: Name,
        credit: u32,
    },
    Unsubscribe {
        group: Name,
    },
    Settle {
        group: Name,
        settle: Settle,
    },
}

#[derive(Debug)]
pub enum Settle {
    Ack(Ack),
    Nack(Nack),
    Release(Receipts),
    Extend(Extend),
}

/// Asks the broker to push a group's messages.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Subscribe {
    /// How many messages the broker may send before it is given more credit.
    pub credit: u32,
    /// This field and the following fields mean what they do in a [`Receive`](crate::Receive).
    pub consumer: Option<Name>,
    pub lease: Option<Span>,
    pub topics: Vec<Name>,
}

impl Default for Subscribe {
    fn default() -> Self {
        Self { credit: 1, consumer: None, lease: None, topics: Vec::new() }
    }
}

impl Validate for Subscribe {
    fn validate(&self) -> Result<(), Invalid> {
        check_range("lease", self.lease, Span::MILLISECOND..=limits::LEASE)?;
        check_count("topics", self.topics.len(), limits::SUBSCRIPTIONS)
    }
}

/// A broker's frame.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Event {
    Done {
        id: u64,
        result: Done,
    },
    Refused {
        id: Option<u64>,
        problem: Problem,
    },
    Messages {
        group: Name,
        messages: Vec<Delivery>,
        lease: Option<Span>,
    },
    /// The broker has ended the subscription.
    Ended {
        group: Name,
        problem: Problem,
    },
}

/// The reply that the HTTP route would have sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Done {
    Published(Published),
    Settled(Settled),
    Nothing {},
}

impl Frame {
    pub fn decode(json: &[u8]) -> Self {
        #[derive(Deserialize)]
        struct IdAlone {
            id: Option<u64>,
        }
        match parse::<Fields>(json) {
            Ok(fields) => Self { id: fields.id, request: fields.request() },
            Err(fault) => {
                Self { id: parse(json).ok().and_then(|it: IdAlone| it.id), request: Err(fault) }
            }
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct Fields {
    id: Option<u64>,
    topic: Option<Name>,
    group: Option<Name>,
    idempotency_key: Option<String>,
    publish: Option<Box<RawValue>>,
    subscribe: Option<Box<RawValue>>,
    credit: Option<u32>,
    unsubscribe: Option<Empty>,
    ack: Option<Box<RawValue>>,
    nack: Option<Box<RawValue>>,
    release: Option<Box<RawValue>>,
    extend: Option<Box<RawValue>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Empty {}

impl Fields {
    fn request(self) -> Result<Request, Invalid> {
        let bodies =
            [&self.publish, &self.subscribe, &self.ack, &self.nack, &self.release, &self.extend];
        let verbs = bodies.into_iter().flatten().count()
            + usize::from(self.credit.is_some())
            + usize::from(self.unsubscribe.is_some());
        if verbs != 1 {
            let reason = "a frame must have one of publish, subscribe, credit, unsubscribe, ack, \
                          nack, release and extend";
            return Err(Invalid::new("", reason));
        }
        if self.publish.is_some() { self.for_topic() } else { self.for_group() }
    }

    fn for_topic(self) -> Result<Request, Invalid> {
        let topic =
            self.topic.ok_or_else(|| Invalid::new("topic", "is missing; name the topic"))?;
        if self.group.is_some() {
            return Err(Invalid::new("group", "does not go with publish; leave it out"));
        }
        check_bytes("idempotencyKey", self.idempotency_key.as_deref(), limits::KEY_BYTES)?;
        if self.idempotency_key.as_deref() == Some("") {
            return Err(Invalid::new(
                "idempotencyKey",
                "is empty; give it a value or leave it out",
            ));
        }
        let publish = body("publish", self.publish, Publish::decode)?;
        Ok(Request::Publish { topic, publish, idempotency_key: self.idempotency_key })
    }

    fn for_group(self) -> Result<Request, Invalid> {
        let group =
            self.group.ok_or_else(|| Invalid::new("group", "is missing; name the group"))?;
        if self.topic.is_some() || self.idempotency_key.is_some() {
            let field = if self.topic.is_some() { "topic" } else { "idempotencyKey" };
            return Err(Invalid::new(field, "goes only with publish; leave it out"));
        }
        let settle = if let Some(credit) = self.credit {
            return Ok(Request::Credit { group, credit });
        } else if self.unsubscribe.is_some() {
            return Ok(Request::Unsubscribe { group });
        } else if self.subscribe.is_some() {
            let subscribe = body("subscribe", self.subscribe, decode)?;
            return Ok(Request::Subscribe { group, subscribe });
        } else if self.ack.is_some() {
            Settle::Ack(body("ack", self.ack, decode)?)
        } else if self.nack.is_some() {
            Settle::Nack(body("nack", self.nack, decode)?)
        } else if self.release.is_some() {
            Settle::Release(body("release", self.release, decode)?)
        } else {
            Settle::Extend(body("extend", self.extend, decode)?)
        };
        Ok(Request::Settle { group, settle })
    }
}

fn body<T>(
    verb: &str,
    json: Option<Box<RawValue>>,
    decode: fn(&[u8]) -> Result<T, Invalid>,
) -> Result<T, Invalid> {
    decode(json.as_deref().map_or("", RawValue::get).as_bytes()).map_err(|fault| fault.within(verb))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_frame_keeps_its_id_and_names_its_field() {
        for (json, field) in [
            (r#"{"id":7}"#, ""),
            (r#"{"id":7,"group":"g","credit":1,"unsubscribe":{}}"#, ""),
            (r#"{"id":7,"grop":"g"}"#, "grop"),
            (r#"{"id":7,"credit":1}"#, "group"),
            (r#"{"id":7,"group":"g","credit":-1}"#, "credit"),
            (r#"{"id":7,"group":"g","topic":"t","credit":1}"#, "topic"),
            (r#"{"id":7,"group":"g","ack":{"receipts":[1]}}"#, "ack.receipts[0]"),
            (r#"{"id":7,"group":"g","subscribe":{"lease":"0s"}}"#, "subscribe.lease"),
            (r#"{"id":7,"publish":{"body":1}}"#, "topic"),
            (r#"{"id":7,"topic":"t","publish":{}}"#, "publish.body"),
            (r#"{"id":7,"topic":"t","publish":{"body":1},"idempotencyKey":""}"#, "idempotencyKey"),
        ] {
            let Frame { id, request } = Frame::decode(json.as_bytes());
            assert_eq!((id, request.unwrap_err().field.as_str()), (Some(7), field), "{json}");
        }
    }

    #[test]
    fn a_fuzzed_frame_is_refused_or_valid() {
        let samples = [
            r#"{"id": 1, "topic": "t", "publish": {"body": {"a": ["\u00e9"]}, "delay": "1s", "maxAttempts": 3}}"#,
            r#"{"topic": "t", "publish": {"messages": [{"bodyBase64": "AA==", "deliverAt": "2030-01-01T00:00:00Z"}]}}"#,
            r#"{"group": "g", "nack": {"receipts": ["r"], "reason": "x", "delay": "0s"}}"#,
            r#"{"group": "g", "subscribe": {"credit": 5, "topics": ["t"]}}"#,
        ];
        rowmq_fuzz::fuzz(&samples, |bytes| {
            if let Ok(Request::Publish { publish, .. }) = Frame::decode(bytes).request {
                let again = Publish::decode(&serde_json::to_vec(&publish).unwrap()).unwrap();
                assert_eq!(again.messages, publish.messages);
            }
        });
    }
}
