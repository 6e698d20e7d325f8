//! `rowmq seek`

use rowmq_api::{Name, Position};

use super::{
    connection::{Connection, about},
    output::print,
};

#[derive(clap::Args)]
pub struct Args {
    /// The group to move, in all its topics
    group: Name,
    /// earliest, latest, or an RFC 3339 time such as 2030-01-01T09:00:00Z
    #[arg(value_name = "POSITION")]
    to: Position,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(Args { group, to, connection }: Args) -> anyhow::Result<()> {
    connection.client()?.seek(&group, to).await.map_err(|error| about("group", &group, &error))?;
    print(format_args!("group/{group} moved to {to}"))
}
