//! Where brokers may send notices. The type parameter `Secret` is the form in which a configuration
//! gives a secret value.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ADDRESS_BYTES, MAX_RECIPIENTS, check_address, check_addresses, is_domain};
use crate::{
    Invalid, Name, Span, Validate,
    invalid::{check_count, check_range},
};

/// The most entries in the list of channels, and in the list of domains.
const MAX_ENTRIES: usize = 64;

/// Where alerts are sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct AlertSettings<Secret> {
    /// How often each broker checks the conditions. By default every 5s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interval: Option<Span>,
    /// The server that sends all mail.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mail: Option<MailServer<Secret>>,
    /// What the alerts of topics and groups may name.
    #[serde(default = "Vec::<Channel<Secret>>::new", skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENTRIES))]
    pub channels: Vec<Channel<Secret>>,
}

/// An SMTP server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct MailServer<Secret> {
    /// smtps://USER:PASSWORD@HOST, or smtp://USER:PASSWORD@HOST?tls=required for STARTTLS.
    pub url: Secret,
    /// The sender's address.
    #[schemars(length(max = ADDRESS_BYTES))]
    pub from: String,
    /// The domains in which topics and groups may list recipients of their own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENTRIES), inner(length(max = ADDRESS_BYTES)))]
    pub allowed_domains: Vec<String>,
}

/// A named way to reach people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Channel<Secret> {
    /// What topics and groups call it.
    pub name: Name,
    /// The form of its notices.
    pub r#type: ChannelType,
    /// Where notices are posted. For every type but Email.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<Secret>,
    /// The signing secret of a DingTalk robot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<Secret>,
    /// The recipients of an Email channel.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_RECIPIENTS), inner(length(max = ADDRESS_BYTES)))]
    pub to: Vec<String>,
    /// Gets the alerts that name no channel and no address.
    #[serde(default)]
    pub default: bool,
}

/// `Webhook` posts plain JSON, `Slack` and `DingTalk` post what those services take, and `Email`
/// sends mail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ChannelType {
    Webhook,
    Slack,
    DingTalk,
    Email,
}

impl<Secret> Default for AlertSettings<Secret> {
    fn default() -> Self {
        Self { interval: None, mail: None, channels: Vec::new() }
    }
}

impl<Secret> Validate for AlertSettings<Secret> {
    fn validate(&self) -> Result<(), Invalid> {
        check_range("interval", self.interval, Span::from_millis(50)..=Span::from_secs(600))?;
        if let Some(mail) = &self.mail {
            mail.validate().map_err(|fault| fault.within("mail"))?;
        }
        check_count("channels", self.channels.len(), MAX_ENTRIES)?;
        for (index, channel) in self.channels.iter().enumerate() {
            let checked = if self.channels[..index].iter().any(|it| it.name == channel.name) {
                Err(Invalid::new("name", format!("{} is listed twice; keep one", channel.name)))
            } else if channel.r#type == ChannelType::Email && self.mail.is_none() {
                Err(Invalid::new("type", "is Email, which needs a server; set mail"))
            } else {
                channel.validate()
            };
            checked.map_err(|fault| fault.within(format_args!("channels[{index}]")))?;
        }
        Ok(())
    }
}

impl<Secret> Validate for MailServer<Secret> {
    fn validate(&self) -> Result<(), Invalid> {
        check_address("from", &self.from)?;
        check_count("allowedDomains", self.allowed_domains.len(), MAX_ENTRIES)?;
        let Some(index) = self.allowed_domains.iter().position(|it| !is_domain(it)) else {
            return Ok(());
        };
        let reason = "is not a domain; write one like example.com";
        Err(Invalid::new(format!("allowedDomains[{index}]"), reason))
    }
}

impl<Secret> Validate for Channel<Secret> {
    fn validate(&self) -> Result<(), Invalid> {
        let is_mail = self.r#type == ChannelType::Email;
        if self.url.is_some() == is_mail {
            return Err(Invalid::new("url", "is needed by every type but Email, which takes to"));
        }
        if self.to.is_empty() == is_mail {
            return Err(Invalid::new("to", "is needed by the type Email, and by no other"));
        }
        if self.secret.is_some() && self.r#type != ChannelType::DingTalk {
            return Err(Invalid::new("secret", "is only for the type DingTalk; leave it out"));
        }
        check_addresses("to", &self.to)
    }
}
