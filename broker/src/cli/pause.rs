//! `rowmq pause` and `resume`

use rowmq_api::Name;

use super::{
    connection::{Connection, object_error},
    output::print,
};

#[derive(clap::Args)]
pub struct Args {
    group: Name,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(Args { group, connection }: Args, paused: bool) -> anyhow::Result<()> {
    let client = connection.client()?;
    let failed = |error| object_error("group", &group, &error);
    let mut spec = client.get_group(&group).await.map_err(failed)?;
    spec.paused = paused;
    client.put_group(&group, &spec, false).await.map_err(failed)?;
    print(format_args!("group/{group} {}", if paused { "paused" } else { "resumed" }))
}
