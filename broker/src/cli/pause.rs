//! `rowmq pause` and `resume`

use rowmq_api::{Code, Name};
use rowmq_client::{Client, Error};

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
    let (outcome, done) = match paused {
        true => (client.pause_group(&group).await, "paused"),
        false => (client.resume_group(&group).await, "resumed"),
    };
    match outcome {
        Err(error) if is_due_to_an_old_broker(&error) => {
            set_in_spec(&client, &group, paused).await.map_err(failed)?;
            if paused {
                eprintln!(
                    "warning: a broker of an older version is running, so the pause is in the \
                     group's spec, and applying a manifest ends it"
                );
            }
        }
        outcome => outcome.map_err(failed)?,
    }
    print(format_args!("group/{group} {done}"))
}

/// Whether the broker lacks the route, or shares its database with a broker that does.
fn is_due_to_an_old_broker(error: &Error) -> bool {
    error.problem().is_some_and(|problem| match problem.code {
        Code::NotFound => problem.detail.starts_with("there is no route"),
        Code::Conflict => problem.field.as_deref() == Some("paused"),
        _ => false,
    })
}

async fn set_in_spec(client: &Client, group: &Name, paused: bool) -> Result<(), Error> {
    let mut spec = client.get_group(group).await?;
    spec.paused = paused;
    client.put_group(group, &spec, false).await.map(drop)
}
