//! The ways to reach people that this broker was configured with. Nothing else is ever contacted.

use std::collections::BTreeMap;

use rowmq_api::{AlertSettings, Alerts, Invalid, Name, Span, Validate};
use rowmq_engine::Millis;
use rowmq_store::NoticeRow;

use super::{condition::Audience, mail::Mailer, webhook::Webhook, wording};
use crate::secret::Secret;

pub(crate) const DEFAULT_INTERVAL: Span = Span::from_secs(5);
/// The route of all mail. No name has this character, and every address has.
const MAIL: &str = "@";
/// The most text in a merged message. DingTalk, which takes the least, refuses 20,000 bytes.
const MERGED_BYTES: usize = 12_000;

/// How much a route takes.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The pause between the end of one message and the start of the next.
    pub gap: Millis,
    /// Whether one message may hold several notices.
    pub merges: bool,
}

impl Limits {
    /// How many of the first `rows` go into one message. It is at least one.
    pub fn fitting(self, rows: &[NoticeRow]) -> usize {
        let mut bytes = 0;
        let fitting = rows.iter().take_while(|row| {
            bytes += wording::paragraph(&row.notice).len();
            self.merges && bytes <= MERGED_BYTES
        });
        fitting.count().max(1)
    }
}

/// Why a message was not sent.
pub(crate) struct Unsent {
    /// It is for the log, and holds no URL and no password.
    pub reason: String,
    /// The receiver says that it gets too many.
    pub is_throttled: bool,
    pub retry_after: Option<Millis>,
}

impl From<String> for Unsent {
    fn from(reason: String) -> Self {
        Self { reason, is_throttled: false, retry_after: None }
    }
}

pub struct Channels {
    pub(crate) interval: Span,
    /// For each channel, the addresses that it stands for, or else its own name.
    recipients: BTreeMap<Name, Audience>,
    defaults: Audience,
    webhooks: BTreeMap<Name, Webhook>,
    mailer: Option<Mailer>,
}

pub(crate) fn route_of(recipient: &str) -> &str {
    if recipient.contains(MAIL) { MAIL } else { recipient }
}

impl Channels {
    pub fn new(settings: AlertSettings<Secret>) -> Result<Self, Invalid> {
        settings.validate()?;
        let mailer = settings.mail.map(Mailer::new).transpose().map_err(|it| it.within("mail"))?;
        let (recipients, defaults, webhooks) = Default::default();
        let interval = settings.interval.unwrap_or(DEFAULT_INTERVAL);
        let mut all = Self { interval, recipients, defaults, webhooks, mailer };
        for (index, channel) in settings.channels.into_iter().enumerate() {
            let mut audience = Audience::from_iter(channel.to.iter().cloned());
            if let Some(url) = &channel.url {
                let webhook = Webhook::new(channel.r#type, url, channel.secret.as_ref())
                    .map_err(|fault| fault.within(format_args!("channels[{index}]")))?;
                all.webhooks.insert(channel.name.clone(), webhook);
                audience.insert(channel.name.to_string());
            }
            if channel.default {
                all.defaults.extend(audience.iter().cloned());
            }
            all.recipients.insert(channel.name, audience);
        }
        Ok(all)
    }

    /// What is over sooner than this is a flicker: neither a recovery, nor a mirror's failure.
    pub(crate) fn calm(&self) -> Span {
        Span::from_millis(2 * self.interval.millis())
    }

    /// Refuses alerts that would not reach someone whom they name.
    pub(crate) fn check(&self, alerts: Option<&Alerts>) -> Result<(), Invalid> {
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

    /// Who is told on behalf of `declared`. If the configuration has dropped all that they name,
    /// the default channels are.
    pub(crate) fn audience(&self, declared: &[&Alerts]) -> Audience {
        let channels = declared.iter().flat_map(|alerts| &alerts.channels);
        let named = channels.filter_map(|name| self.recipients.get(name)).flatten();
        let own = declared.iter().flat_map(|alerts| &alerts.email).filter(|it| self.allows(it));
        let audience: Audience = named.chain(own).cloned().collect();
        if audience.is_empty() { self.defaults.clone() } else { audience }
    }

    pub(crate) fn routes(&self) -> impl Iterator<Item = String> {
        let mail = self.mailer.as_ref().map(|_| MAIL.to_owned());
        self.webhooks.keys().map(Name::to_string).chain(mail)
    }

    pub(crate) fn limits(&self, route: &str) -> Limits {
        self.webhooks.get(route).map_or(Mailer::LIMITS, Webhook::limits)
    }

    /// Sends notices that have one recipient as one message.
    pub(crate) async fn send(&self, rows: &[NoticeRow]) -> Result<(), Unsent> {
        let recipient = rows.first().map_or("", |row| row.recipient.as_str());
        let notices: Vec<_> = rows.iter().map(|row| &row.notice).collect();
        match (self.webhooks.get(recipient), &self.mailer) {
            (Some(webhook), _) => webhook.post(&notices).await,
            (None, Some(mailer)) => Ok(mailer.send(recipient, &notices).await?),
            (None, None) => Err("this broker has no such channel".to_owned().into()),
        }
    }
}
