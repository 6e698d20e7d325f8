//! `rowmq token`

use rowmq_api::{Name, TokenSpec};

use super::{
    connection::{Connection, object_error},
    output::print,
};

#[derive(clap::Args)]
pub struct Args {
    name: Name,
    /// The topics that it may publish to
    #[arg(long, value_name = "TOPICS", value_delimiter = ',')]
    publish: Vec<Name>,
    /// The groups that it may consume as
    #[arg(long, value_name = "GROUPS", value_delimiter = ',')]
    consume: Vec<Name>,
    /// Let it read metrics, stats and lists, but no content of messages
    #[arg(long)]
    read: bool,
    /// The application that it belongs to
    #[arg(long)]
    application: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

/// Prints only a new secret, so that a script can capture it.
pub async fn run(
    Args { name, publish, consume, read, application, connection }: Args,
) -> anyhow::Result<()> {
    let mut spec = TokenSpec::new(publish, consume);
    spec.read = read;
    spec.application = application;
    let issued = connection.client()?.put_token(&name, &spec).await;
    issued.map_err(|error| object_error("token", &name, &error))?.token.map_or(Ok(()), print)
}
