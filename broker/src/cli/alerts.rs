//! `rowmq alerts`

use rowmq_api::Incident;

use super::{
    connection::Connection,
    output::{Format, one_line, print},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the open incidents
    Alerts(Args),
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
    #[command(flatten)]
    connection: Connection,
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        let Self::Alerts(Args { output, connection }) = self;
        let incidents = connection.client()?.alerts().await?;
        match output {
            Format::Table => incidents.iter().map(line).try_for_each(print),
            _ => output.show(&incidents, |_| String::new()),
        }
    }
}

/// One line for an incident. A table would cut the summary, which says how to fix the problem.
fn line(incident: &Incident) -> String {
    let Incident { opened_at, kind, summary, .. } = incident;
    one_line(&format!("{opened_at:.0} {kind:?} {}: {summary}", incident.subject()))
}
