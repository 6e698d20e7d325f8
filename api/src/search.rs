//! Finding stored messages, and changing them.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Body, Invalid, MessageId, Name, Span, Status, StoredMessage, Validate, body,
    invalid::{check_bytes, check_count, check_range},
    limits,
    schema::{Time, not_both},
};

/// The query string that selects messages. They must meet all of its conditions.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Search {
    pub topic: Option<Name>,
    /// Looks only at this group's topics, and only at how messages stand with it.
    pub group: Option<Name>,
    /// Any but `prepared`, as those are listed with their transactions.
    pub status: Option<Status>,
    /// The message's key, or one of its look-up keys.
    #[schemars(length(max = limits::KEY_BYTES))]
    pub key: Option<String>,
    #[schemars(length(max = limits::KEY_BYTES))]
    pub tag: Option<String>,
    /// Dead letters with exactly this reason, which is empty for those that were given none.
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub reason: Option<String>,
    /// Published at this time or later.
    #[schemars(with = "Option<Time>")]
    pub from: Option<Timestamp>,
    /// Published before this time.
    #[schemars(with = "Option<Time>")]
    pub to: Option<Timestamp>,
    /// Published longer ago than this.
    pub older_than: Option<Span>,
    /// The previous answer's `next`.
    pub cursor: Option<String>,
    /// The most messages in one answer. For a search it is 100 by default.
    #[schemars(range(min = 1, max = limits::PAGE))]
    pub limit: Option<u32>,
}

impl Validate for Search {
    fn validate(&self) -> Result<(), Invalid> {
        check_bytes("key", self.key.as_deref(), limits::KEY_BYTES)?;
        check_bytes("tag", self.tag.as_deref(), limits::KEY_BYTES)?;
        check_bytes("reason", self.reason.as_deref(), limits::TEXT_BYTES)?;
        check_range("olderThan", self.older_than, Span::ZERO..=limits::LONGEST)?;
        check_range("limit", self.limit, 1..=limits::PAGE)?;
        if self.status == Some(Status::Prepared) {
            return Err(Invalid::new("status", "is not searched; list /v1/transactions instead"));
        }
        if self.reason.is_some() && self.status.is_some_and(|status| status != Status::Dead) {
            return Err(Invalid::new("reason", "selects dead letters, so the status must be dead"));
        }
        Ok(())
    }
}

/// The query string that reads one message.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MessageQuery {
    /// Shows the message as this group has it: its status, its attempts, and its changed copy.
    pub group: Option<Name>,
}

impl Validate for MessageQuery {
    fn validate(&self) -> Result<(), Invalid> {
        Ok(())
    }
}

/// The query string that watches the end of the log, without consuming.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Tail {
    /// By default all topics. Only with a topic does the answer have a `next`.
    pub topic: Option<Name>,
    /// The previous answer's `next`, for what has come since. Without it, the newest messages.
    pub cursor: Option<String>,
    /// The most messages in one answer. By default 10.
    #[schemars(range(max = limits::PAGE))]
    pub limit: Option<u32>,
}

impl Validate for Tail {
    fn validate(&self) -> Result<(), Invalid> {
        if self.cursor.is_some() && self.topic.is_none() {
            return Err(Invalid::new("topic", "is missing; a cursor follows one topic"));
        }
        check_range("limit", self.limit, 0..=limits::PAGE)
    }
}

/// One page of a [`Search`]. It may be short, or empty, and still have a `next`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Found {
    pub messages: Vec<StoredMessage>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}

/// The body of an [`Action`](crate::Action) on the messages that a [`Search`] selects.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Selection {
    /// Only these messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::PAGE))]
    pub ids: Option<Vec<MessageId>>,
    /// Counts what would change, and changes nothing.
    pub dry_run: bool,
    /// The `asOf` of a dry run. The action leaves out each message that was published or has
    /// changed since then, so it touches only what was counted, and only once. With `ids`, such a
    /// message makes the request fail.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub as_of: Option<Timestamp>,
}

impl Selection {
    pub fn ids(ids: Vec<MessageId>) -> Self {
        Self { ids: Some(ids), ..Self::default() }
    }
}

impl Validate for Selection {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("ids", self.ids.as_ref().map_or(0, Vec::len), limits::PAGE as usize)
    }
}

/// The answer to an action on a selection.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Changed {
    /// The messages that this request has changed.
    pub count: u64,
    /// How many of them it has changed in each group.
    #[serde(default)]
    pub groups: Vec<GroupCount>,
    /// How many of them were delayed, and so in no group yet.
    #[serde(default)]
    pub delayed: u64,
    /// How many of them were in undecided transactions.
    #[serde(default)]
    pub undecided: u64,
    /// How many of them it has erased, so that no group can get them again.
    #[serde(default)]
    pub erased: u64,
    /// The time of a dry run. Send it with the dry run's later requests, and with the action.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub as_of: Option<Timestamp>,
    /// Repeat the request with this `cursor` until it is null.
    pub next: Option<String>,
}

impl Changed {
    /// Adds the figures of a `later` step of the same action, and takes its position.
    pub fn add(&mut self, later: Self) {
        self.count = self.count.saturating_add(later.count);
        self.delayed = self.delayed.saturating_add(later.delayed);
        self.undecided = self.undecided.saturating_add(later.undecided);
        self.erased = self.erased.saturating_add(later.erased);
        later.groups.iter().for_each(|it| self.add_to_group(&it.group, it.count));
        (self.as_of, self.next) = (self.as_of.or(later.as_of), later.next);
    }

    /// Adds `count` to the figure of `group`. The groups stay sorted by name.
    pub fn add_to_group(&mut self, group: &Name, count: u64) {
        match self.groups.binary_search_by(|it| it.group.cmp(group)) {
            Ok(at) => self.groups[at].count = self.groups[at].count.saturating_add(count),
            Err(at) => self.groups.insert(at, GroupCount { group: group.clone(), count }),
        }
    }
}

/// How many messages an action changes in one group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct GroupCount {
    pub group: Name,
    pub count: u64,
}

/// A change to a message that is delayed, retrying or dead.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", try_from = "PatchFields")]
#[schemars(!try_from, deny_unknown_fields, extend("minProperties" = 1, "not" = {
    "anyOf": [not_both("delay", "deliverAt"), {"required": ["body", "bodyBase64"]}],
}))]
#[non_exhaustive]
pub struct Patch {
    #[serde(flatten)]
    pub body: Option<Body>,
    /// When it is to be delivered, counted from now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub deliver_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub attempts_left: Option<u32>,
    /// Changes only the retry or the dead letter of this group. No other group gets the new body.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Name>,
}

impl Patch {
    pub fn moves(&self) -> bool {
        self.delay.is_some() || self.deliver_at.is_some()
    }
}

impl Validate for Patch {
    fn validate(&self) -> Result<(), Invalid> {
        self.body.as_ref().map_or(Ok(()), Body::validate)?;
        check_range("delay", self.delay, Span::ZERO..=limits::LONGEST)?;
        check_range("attemptsLeft", self.attempts_left, 1..=u32::MAX)?;
        if self.delay.is_some() && self.deliver_at.is_some() {
            return Err(Invalid::new("deliverAt", "comes with delay; send only one"));
        }
        if self.body.is_none() && self.attempts_left.is_none() && !self.moves() {
            return Err(Invalid::new(
                "",
                "nothing would change; send body, delay, deliverAt or attemptsLeft",
            ));
        }
        Ok(())
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct PatchFields {
    #[serde(deserialize_with = "body::present")]
    body: Option<Box<RawValue>>,
    body_base64: Option<String>,
    delay: Option<Span>,
    deliver_at: Option<Timestamp>,
    attempts_left: Option<u32>,
    group: Option<Name>,
}

impl TryFrom<PatchFields> for Patch {
    type Error = Invalid;

    fn try_from(fields: PatchFields) -> Result<Self, Invalid> {
        let PatchFields { body, body_base64, delay, deliver_at, attempts_left, group } = fields;
        let has_body = body.is_some() || body_base64.is_some();
        let body = has_body.then(|| Body::from_fields(body, body_base64)).transpose()?;
        Ok(Self { body, delay, deliver_at, attempts_left, group })
    }
}
