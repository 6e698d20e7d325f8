//! Notices by SMTP.

use lettre::{
    Address, AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor,
    message::header::ContentType,
};
use rowmq_api::{Invalid, MailServer, Notice};

use super::wording;
use crate::settings::Secret;

pub(super) struct Mailer {
    transport: AsyncSmtpTransport<Tokio1Executor>,
    from: Address,
    allowed_domains: Vec<String>,
}

impl Mailer {
    pub fn new(
        MailServer { url, from, allowed_domains }: MailServer<Secret>,
    ) -> Result<Self, Invalid> {
        let refuse = |error: lettre::transport::smtp::Error| {
            if error.is_tls() {
                return Invalid::new("url", error.to_string());
            }
            // The parser's message may quote a part of the URL.
            let forms =
                "write smtps://USER:PASSWORD@HOST or smtp://USER:PASSWORD@HOST?tls=required";
            Invalid::new("url", format!("is not an SMTP URL; {forms}"))
        };
        let builder = AsyncSmtpTransport::<Tokio1Executor>::from_url(&url.reveal("url")?);
        let from = from.parse().map_err(|_| Invalid::new("from", "is not a mail address"))?;
        Ok(Self { transport: builder.map_err(refuse)?.build(), from, allowed_domains })
    }

    /// Whether a topic or a group may list `address`.
    pub fn allows(&self, address: &str) -> bool {
        let domain = address.rsplit('@').next().unwrap_or_default();
        self.allowed_domains.iter().any(|allowed| allowed.eq_ignore_ascii_case(domain))
    }

    pub async fn send(&self, recipient: &str, notice: &Notice) -> Result<(), String> {
        let to: Address = recipient.parse().map_err(|_| "the address is not valid".to_owned())?;
        // A notice that is sent again keeps its id, by which mailboxes drop the repeat.
        let (incident, at) = (&notice.incident.id, notice.at.as_millisecond());
        let mail = Message::builder()
            .message_id(Some(format!("<rowmq.{incident}.{at}@{}>", self.from.domain())))
            .from(self.from.clone().into())
            .to(to.into())
            .subject(wording::title(notice))
            .header(ContentType::TEXT_PLAIN)
            .body(wording::text(notice))
            .map_err(|error| error.to_string())?;
        self.transport.send(mail).await.map(drop).map_err(|error| error.to_string())
    }
}
