//! `rowmq bench`: publishes, receives and acknowledges concurrently, on topics that it creates.

mod caller;
mod consumer;
mod payload;
mod plain;
mod plan;
mod producer;
mod report;
mod resources;
mod runner;
mod verifier;

use anyhow::{anyhow, ensure};

use self::{
    caller::Caller,
    plan::Plan,
    resources::{Resources, ScopedToken},
    runner::Clients,
};
use super::{connection::Connection, output::print, signals::interrupted};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    plan: Plan,
    /// Receive from this broker of the same database, and publish only to --url
    #[arg(long, value_name = "URL")]
    receive_from: Option<String>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(Args { plan, receive_from, json, connection }: Args) -> anyhow::Result<()> {
    let plan = plan.checked()?;
    let client_at = |connection: &Connection, url| match receive_from {
        Some(_) => connection.client_without_discovery(url),
        None => connection.client(),
    };
    let resources = Resources::new(&plan)?;
    let caller = |token: Option<&ScopedToken>, url| {
        let mut connection = connection.clone();
        connection.token = token.map(|it| it.secret.clone()).or(connection.token);
        Caller::new(client_at(&connection, url)?, connection.token.as_deref(), plan.plain)
    };
    let client = client_at(&connection, None)?;
    let clients = Clients {
        admin: client.clone(),
        producing: caller(resources.producer_token.as_ref(), None)?,
        consuming: caller(resources.consumer_token.as_ref(), receive_from.as_deref())?,
    };
    let interrupted = interrupted()?;

    // Fail early if no broker can be reached, because there is then nothing to clean up.
    client.brokers().await?;
    let measure = async {
        resources.create(&plan, &client).await?;
        runner::run(plan, clients, resources.clone()).await
    };
    let measured = tokio::select! {
        report = measure => report,
        () = interrupted => Err(anyhow!("interrupted")),
    };
    let removed = resources.remove(&client).await;
    let report = match (measured, &removed) {
        (Err(error), Err(clean_up_error)) => return Err(anyhow!("{error:#}; {clean_up_error:#}")),
        (measured, _) => measured?,
    };
    print(if json { serde_json::to_string_pretty(&report)? } else { report.to_string() })?;
    ensure!(report.faults == Default::default(), "the run has failed: {}", report.faults);
    removed
}
