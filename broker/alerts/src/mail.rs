//! Sends notices by SMTP.

use lettre::{
    Address, AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor,
    message::header::ContentType,
    transport::smtp::{SMTP_PORT, extension::ClientId},
};
use rowmq_api::{Invalid, MailServer, Notice, Secret, Span};
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use crate::{channels::RouteLimits, format};

pub(crate) struct Mailer {
    transport: AsyncSmtpTransport<Tokio1Executor>,
    from: Address,
    allowed_domains: Vec<String>,
}

impl Mailer {
    pub const LIMITS: RouteLimits = RouteLimits { gap: Span::from_millis(500), merges: true };

    pub fn new(
        MailServer { url, from, allowed_domains }: MailServer<Secret>,
    ) -> Result<Self, Invalid> {
        // The parser's own error is not shown, because it may quote the URL with its password.
        let malformed = || {
            let forms = "write smtps://USER:PASSWORD@HOST or smtp://USER:PASSWORD@HOST:587";
            Invalid::new("url", format!("is not an SMTP URL; {forms}"))
        };
        let url = Url::parse(&url.reveal("url")?).map_err(|_| malformed())?;
        let url = require_tls_for_login(url)?;
        let builder = AsyncSmtpTransport::<Tokio1Executor>::from_url(url.as_str());
        let mut builder = builder.map_err(|error| match error.is_tls() {
            true => Invalid::new("url", error.to_string()),
            false => malformed(),
        })?;
        let from: Address =
            from.parse().map_err(|_| Invalid::new("from", "is not a mail address"))?;
        // The URL's path can set the EHLO name. Without a path, use the sender's domain, because
        // servers refuse the default name `[127.0.0.1]`.
        if url.path().len() <= 1 {
            let domain = url::Host::parse(from.domain()).map(|ascii| ascii.to_string());
            let domain = domain.unwrap_or_else(|_| from.domain().to_owned());
            builder = builder.hello_name(ClientId::Domain(domain));
        }
        Ok(Self { transport: builder.build(), from, allowed_domains })
    }

    /// Whether a topic or a group may list `address`.
    pub fn allows(&self, address: &str) -> bool {
        let domain = address.rsplit('@').next().unwrap_or_default();
        self.allowed_domains.iter().any(|allowed| allowed.eq_ignore_ascii_case(domain))
    }

    pub async fn send(&self, recipient: &str, notices: &[&Notice]) -> Result<(), String> {
        let to: Address = recipient.parse().map_err(|_| "the address is not valid".to_owned())?;
        let mail = Message::builder()
            .message_id(Some(format!("<rowmq.{}@{}>", mail_id(notices), self.from.domain())))
            .from(self.from.clone().into())
            .to(to.into())
            .subject(format::title(notices))
            .header(ContentType::TEXT_PLAIN)
            .body(format::text(notices))
            .map_err(|error| error.to_string())?;
        self.transport.send(mail).await.map(drop).map_err(|error| match error.to_string() {
            reason if reason.contains("STARTTLS is not supported") => {
                format!("{reason}; to send in clear text all the same, end mail.url in ?tls=none")
            }
            reason => reason,
        })
    }
}

/// Requires STARTTLS if the URL has a password, unless the URL says `tls=none`, and refuses unknown
/// options. The library alone would send the password in clear text, and would ignore an option
/// such as `ssl=true`.
fn require_tls_for_login(mut url: Url) -> Result<Url, Invalid> {
    let has_login = url.password().is_some();
    match url.query().unwrap_or_default() {
        _ if url.scheme() != "smtp" => {}
        "tls=none" => url.set_query(None),
        "" if has_login => {
            // Set the port explicitly, because `tls=required` makes the library default to port
            // 587.
            let _ = url.set_port(Some(url.port().unwrap_or(SMTP_PORT)));
            url.set_query(Some("tls=required"));
        }
        "tls=opportunistic" if has_login => url.set_query(Some("tls=required")),
        "" | "tls=required" | "tls=opportunistic" => {}
        _ => {
            let reason = "has an unknown option; use tls=required, tls=opportunistic or tls=none";
            return Err(Invalid::new("url", reason));
        }
    }
    Ok(url)
}

/// Derives the `Message-ID` from the notices. A mail that is sent again keeps its id, so that
/// mailboxes can drop the duplicate.
fn mail_id(notices: &[&Notice]) -> String {
    let id = |it: &&Notice| format!("{}.{}", it.incident.id, it.at.as_millisecond());
    let mut ids: Vec<_> = notices.iter().map(id).collect();
    ids.sort();
    match &ids[..] {
        [only] => only.clone(),
        _ => format!("{:016x}", xxh3_64(ids.join(" ").as_bytes())),
    }
}
