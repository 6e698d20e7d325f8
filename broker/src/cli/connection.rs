use rowmq_api::Span;
use rowmq_client::{Client, Error};

// The options of every command that talks to a broker.
#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The broker, or several of one database with commas between them
    #[arg(long, env = "ROWMQ_URL", default_value = "http://127.0.0.1:7450", global = true)]
    url: String,
    /// The bearer token
    #[arg(long, env = "ROWMQ_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
    /// How long to keep trying while no broker can serve
    #[arg(long, env = "ROWMQ_RETRY_FOR", value_name = "DURATION", default_value = "5s")]
    #[arg(global = true)]
    retry_for: Span,
}

impl Connection {
    pub fn client(&self) -> Result<Client, Error> {
        Client::builder([&self.url])
            .name("rowmq-cli")
            .token(self.token.clone().unwrap_or_default())
            .retry_for(self.retry_for.duration())
            .build()
    }
}

/// A failure about one topic or group, with the broker's remedy spelled as this program's flag.
pub fn about(kind: &str, name: &str, error: &Error) -> anyhow::Error {
    anyhow::anyhow!("{kind}/{name}: {}", error.to_string().replace("?force=true", "--force"))
}

/// Turns "it does not exist" into `None`.
pub fn existing<T>(answer: Result<T, Error>) -> Result<Option<T>, Error> {
    match answer {
        Err(error) if error.is_not_found() => Ok(None),
        answer => answer.map(Some),
    }
}
