//! The options that say how to reach a broker, and helpers for the client's errors.

use std::fs::File;

use rowmq_api::{Invalid, Span};
use rowmq_client::{Client, ClientBuilder, Error};
use rowmq_manifest::read_text;

// The options of every command that talks to a broker.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The broker, or several of one database with commas between them
    #[arg(long, env = "ROWMQ_URL", default_value = "http://127.0.0.1:7450", global = true)]
    url: String,
    /// The bearer token
    #[arg(long, env = "ROWMQ_TOKEN", hide_env_values = true, global = true)]
    pub token: Option<String>,
    /// The certificates to trust instead of the system's: a PEM file, or the PEM text itself
    #[arg(long, env = "ROWMQ_CA", value_name = "FILE", hide_env_values = true, global = true)]
    #[arg(allow_hyphen_values = true)]
    ca: Option<String>,
    /// How long to keep trying while no broker can serve
    #[arg(long, env = "ROWMQ_RETRY_FOR", value_name = "DURATION", default_value = "5s")]
    #[arg(global = true)]
    retry_for: Span,
}

impl Connection {
    pub fn client(&self) -> Result<Client, Error> {
        self.configure(Client::builder([&self.url]))
    }

    /// A client that uses only `url`, which is `--url` by default, and discovers no other broker.
    pub fn client_without_discovery(&self, url: Option<&str>) -> Result<Client, Error> {
        self.configure(Client::builder([url.unwrap_or(&self.url)]).discover_every(None))
    }

    fn configure(&self, builder: ClientBuilder) -> Result<Client, Error> {
        let mut builder = builder
            .name("rowmq-cli")
            .token(self.token.clone().unwrap_or_default())
            .retry_for(self.retry_for.duration());
        if let Some(ca) = self.ca.as_deref().filter(|ca| !ca.is_empty()) {
            builder = builder.root_certificate(pem(ca)?);
        }
        builder.build().map_err(|error| match error {
            Error::Invalid(fault) if fault.field == "root_certificate" => {
                Invalid::new("--ca", fault.reason).into()
            }
            error => error,
        })
    }
}

/// Returns the PEM text of `--ca`. The value may be the text itself, because a variable from an
/// `AccessToken`'s Secret holds the text and not a path.
fn pem(ca: &str) -> Result<String, Invalid> {
    if ca.contains("-----BEGIN ") {
        return Ok(ca.into());
    }
    let text = File::open(ca).and_then(read_text);
    text.map_err(|error| Invalid::new("--ca", format!("cannot read {ca}: {error}")))
}

/// An error that names its object.
pub fn object_error(kind: &str, name: &str, error: &Error) -> anyhow::Error {
    let discards = error.problem().is_some_and(|problem| problem.discards.is_some());
    let advice = if discards { "; to go on and discard the messages, add --force" } else { "" };
    anyhow::anyhow!("{kind}/{name}: {error}{advice}")
}

/// Turns a "not found" error into `None`.
pub fn if_found<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error) if error.is_not_found() => Ok(None),
        result => result.map(Some),
    }
}
