//! The alert settings of topics and groups.

mod channels;
mod incident;

pub use channels::{AlertSettings, Channel, ChannelType, MailServer};
pub use incident::{AlertKind, Incident, Incidents, Notice, NoticeEvent};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Invalid, Name, Span, Validate,
    invalid::{check_count, check_range},
    limits,
};

/// The most entries in a list of channels, or of mail addresses.
const MAX_RECIPIENTS: usize = 16;
const ADDRESS_BYTES: usize = 254;

/// What is watched, and who is told. On a topic it holds for each group's share of the topic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Alerts {
    /// Channels that the brokers' configuration names. With no channel and no address, the
    /// default channels are told.
    #[schemars(length(max = MAX_RECIPIENTS))]
    pub channels: Vec<Name>,
    /// Mail addresses within the domains that the brokers' configuration allows.
    #[schemars(length(max = MAX_RECIPIENTS), inner(length(max = ADDRESS_BYTES)))]
    pub email: Vec<String>,
    /// Alerts while at least this many attempts have failed within `failureWindow`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = u32::MAX))]
    pub failures: Option<u32>,
    /// How long a failure counts.
    pub failure_window: Span,
    /// Alerts while there are at least this many dead letters. 0 turns that off.
    #[schemars(range(max = u32::MAX))]
    pub dead_letters: u32,
    /// Alerts while the backlog has more messages than this.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = u32::MAX))]
    pub backlog_above: Option<u32>,
    /// Alerts while a message has been ready for this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backlog_age: Option<Span>,
    /// Alerts while one message has held up its key, or its Serial partition, for this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocked_for: Option<Span>,
    /// Alerts when no consumer has been online for this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub no_consumer_for: Option<Span>,
    /// Repeats the notice of an open incident. By default it is sent once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remind_every: Option<Span>,
}

impl Default for Alerts {
    fn default() -> Self {
        Self {
            channels: Vec::new(),
            email: Vec::new(),
            failures: None,
            failure_window: Span::from_secs(300),
            dead_letters: 1,
            backlog_above: None,
            backlog_age: None,
            blocked_for: None,
            no_consumer_for: None,
            remind_every: None,
        }
    }
}

/// The broker checks the channels and the domains, because only it has their configuration.
impl Validate for Alerts {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("channels", self.channels.len(), MAX_RECIPIENTS)?;
        check_addresses("email", &self.email)?;
        check_range("failures", self.failures, 1..=u32::MAX)?;
        let (any, longer) = (Span::ZERO..=limits::LONGEST, Span::from_secs(1)..=limits::LONGEST);
        check_range("backlogAge", self.backlog_age, any.clone())?;
        check_range("blockedFor", self.blocked_for, any.clone())?;
        check_range("noConsumerFor", self.no_consumer_for, any)?;
        check_range("failureWindow", self.failure_window, longer.clone())?;
        check_range("remindEvery", self.remind_every, longer)
    }
}

pub(crate) fn check_alerts(alerts: Option<&Alerts>) -> Result<(), Invalid> {
    alerts.map_or(Ok(()), Alerts::validate).map_err(|fault| fault.within("alerts"))
}

fn check_addresses(field: &str, addresses: &[String]) -> Result<(), Invalid> {
    check_count(field, addresses.len(), MAX_RECIPIENTS)?;
    let mut addresses = addresses.iter().enumerate();
    addresses.try_for_each(|(index, address)| check_address(&format!("{field}[{index}]"), address))
}

/// Refuses quotes, `%` and `!`, because some mail servers use them to route to another domain.
fn check_address(field: &str, address: &str) -> Result<(), Invalid> {
    let is_plain = address.split_once('@').is_some_and(|(user, domain)| {
        user.len() <= 64 && is_dotted(user, b"_+-='") && is_domain(domain)
    });
    if is_plain && address.len() <= ADDRESS_BYTES {
        return Ok(());
    }
    Err(Invalid::new(field, "is not a plain mail address; write one like team@example.com"))
}

fn is_domain(text: &str) -> bool {
    let is_label = |label: &str| label.len() <= 63 && label == label.trim_matches('-');
    is_dotted(text, b"-") && text.split('.').all(is_label)
}

/// Whether `text` is dot-separated words of letters, digits and `signs`.
fn is_dotted(text: &str, signs: &[u8]) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || signs.contains(&byte);
    text.split('.').all(|word| !word.is_empty() && word.bytes().all(is_allowed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_names_one_mailbox_in_one_domain() {
        for good in ["a@example.com", "o'hara+mq@mail.Example.com", "root@localhost"] {
            assert_eq!(check_address("to", good), Ok(()), "{good}");
        }
        for bad in [
            "",
            "example.com",
            "a@b@example.com",
            "a%other.example@example.com",
            "\"a@other.example\"@example.com",
            "a@example.com, b@other.example",
            "a@example.com\r\nBcc: b",
            "Team <a@example.com>",
            "a..b@example.com",
            "a@-example.com",
        ] {
            assert!(check_address("to", bad).is_err(), "{bad}");
        }
    }
}
