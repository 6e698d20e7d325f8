//! The alert channels from the broker's configuration. The broker sends notices nowhere else.
//!
//! A *recipient* is a mail address or the name of a webhook channel. A *route* is what rate limits
//! apply to: each webhook has its own route, and all mail shares one.

use std::collections::BTreeMap;

use rowmq_api::{AlertSettings, Alerts, Invalid, Name, Secret, Span, Validate};
use rowmq_store::NoticeRow;

use crate::{condition::Recipients, format, mail::Mailer, webhook::Webhook};

pub const DEFAULT_INTERVAL: Span = Span::from_secs(5);
/// The route of all mail. Every mail address contains this character, and no channel name does.
const MAIL_ROUTE: &str = "@";
/// The maximum text size of a merged message. DingTalk has the lowest limit, and refuses 20,000
/// bytes.
const MAX_MERGED_BYTES: usize = 12_000;

/// The rate limit of a route.
#[derive(Clone, Copy)]
pub struct RouteLimits {
    /// The pause between the end of one message and the start of the next.
    pub gap: Span,
    /// Whether one message may hold several notices.
    pub merges: bool,
}

impl RouteLimits {
    /// Returns how many of the first `rows` fit in one message. The result is at least 1.
    pub fn fitting(self, rows: &[NoticeRow]) -> usize {
        let mut bytes = 0;
        let fitting = rows.iter().take_while(|row| {
            bytes += format::paragraph(&row.notice).len();
            self.merges && bytes <= MAX_MERGED_BYTES
        });
        fitting.count().max(1)
    }
}

/// Why a message was not sent.
pub struct SendError {
    /// The text for the log. It contains no URL and no password.
    pub reason: String,
    /// Whether the receiver replied that it gets too many requests.
    pub is_throttled: bool,
    pub retry_after: Option<Span>,
}

impl From<String> for SendError {
    fn from(reason: String) -> Self {
        Self { reason, is_throttled: false, retry_after: None }
    }
}

pub struct Channels {
    pub interval: Span,
    /// The recipients of each channel: its mail addresses, or its own name if it is a webhook.
    recipients: BTreeMap<Name, Recipients>,
    defaults: Recipients,
    webhooks: BTreeMap<Name, Webhook>,
    mailer: Option<Mailer>,
}

pub fn route_of(recipient: &str) -> &str {
    if recipient.contains(MAIL_ROUTE) { MAIL_ROUTE } else { recipient }
}

impl Channels {
    pub fn new(settings: AlertSettings<Secret>) -> Result<Self, Invalid> {
        settings.validate()?;
        let mailer = settings.mail.map(Mailer::new).transpose().map_err(|it| it.within("mail"))?;
        let (recipients, defaults, webhooks) = Default::default();
        let interval = settings.interval.unwrap_or(DEFAULT_INTERVAL);
        let mut all = Self { interval, recipients, defaults, webhooks, mailer };
        for (index, channel) in settings.channels.into_iter().enumerate() {
            let mut recipients = Recipients::from_iter(channel.to.iter().cloned());
            if let Some(url) = &channel.url {
                let webhook = Webhook::new(channel.r#type, url, channel.secret.as_ref())
                    .map_err(|error| error.within(format_args!("channels[{index}]")))?;
                all.webhooks.insert(channel.name.clone(), webhook);
                recipients.insert(channel.name.to_string());
            }
            if channel.default {
                all.defaults.extend(recipients.iter().cloned());
            }
            all.recipients.insert(channel.name, recipients);
        }
        Ok(all)
    }

    /// How long a change must last to count. A condition that is clear for less time has not ended,
    /// and a mirror that fails for less time raises no alert.
    pub fn debounce(&self) -> Span {
        Span::from_millis(2 * self.interval.millis())
    }

    /// Refuses alerts that name an unknown channel, or a mail address in a domain that is not
    /// allowed.
    pub fn check_recipients(&self, alerts: Option<&Alerts>) -> Result<(), Invalid> {
        let Some(Alerts { channels, email, .. }) = alerts else { return Ok(()) };
        if let Some(index) = channels.iter().position(|name| !self.recipients.contains_key(name)) {
            let reason = format!(
                "there is no channel {}; use one from alerts.channels of the brokers' configuration",
                channels[index]
            );
            return Err(Invalid::new(format!("alerts.channels[{index}]"), reason));
        }
        if let Some(index) = email.iter().position(|address| !self.allows(address)) {
            let reason = "is in a domain that is not allowed; use one from \
                          alerts.mail.allowedDomains of the brokers' configuration";
            return Err(Invalid::new(format!("alerts.email[{index}]"), reason));
        }
        Ok(())
    }

    fn allows(&self, address: &str) -> bool {
        self.mailer.as_ref().is_some_and(|mailer| mailer.allows(address))
    }

    /// Returns the recipients that `declared` names. If the configuration allows none of them,
    /// returns those of the default channels.
    pub fn recipients(&self, declared: &[&Alerts]) -> Recipients {
        let channels = declared.iter().flat_map(|alerts| &alerts.channels);
        let named = channels.filter_map(|name| self.recipients.get(name)).flatten();
        let addresses =
            declared.iter().flat_map(|alerts| &alerts.email).filter(|it| self.allows(it));
        let recipients: Recipients = named.chain(addresses).cloned().collect();
        if recipients.is_empty() { self.defaults.clone() } else { recipients }
    }

    pub fn routes(&self) -> impl Iterator<Item = String> {
        let mail = self.mailer.as_ref().map(|_| MAIL_ROUTE.to_owned());
        self.webhooks.keys().map(Name::to_string).chain(mail)
    }

    pub fn limits(&self, route: &str) -> RouteLimits {
        self.webhooks.get(route).map_or(Mailer::LIMITS, Webhook::limits)
    }

    /// Sends `rows`, which all have one recipient, as one message.
    pub async fn send(&self, rows: &[NoticeRow]) -> Result<(), SendError> {
        let recipient = rows.first().map_or("", |row| row.recipient.as_str());
        let notices: Vec<_> = rows.iter().map(|row| &row.notice).collect();
        match (self.webhooks.get(recipient), &self.mailer) {
            (Some(webhook), _) => webhook.post(&notices).await,
            (None, Some(mailer)) => Ok(mailer.send(recipient, &notices).await?),
            (None, None) => Err("this broker has no such channel".to_owned().into()),
        }
    }
}
