//! `rowmq tail`

use std::time::Duration;

use rowmq_api::{Name, StoredMessage, Tail, limits};

use crate::cli::{
    connection::Connection,
    output::{Format, is_output_closed, one_line, or_empty},
};

const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Args {
    topic: Name,
    /// How many of the stored messages to start with
    #[arg(short = 'n', long, value_name = "COUNT", default_value_t = 10)]
    last: u32,
    /// Stop after this many messages
    #[arg(long)]
    count: Option<usize>,
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(Args { topic, last, count, output, connection }: Args) -> anyhow::Result<()> {
    let client = connection.client()?;
    let mut tail = Tail::default();
    let mut remaining = count.unwrap_or(usize::MAX);
    tail.topic = Some(topic);
    tail.limit = Some(last);
    while remaining > 0 && !is_output_closed() {
        let found = client.tail(&tail).await?;
        found
            .messages
            .iter()
            .take(remaining)
            .try_for_each(|message| output.show_next(message, line))?;
        remaining = remaining.saturating_sub(found.messages.len());
        if found.next == tail.cursor {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        tail.cursor = found.next;
        tail.limit = Some(limits::PAGE);
    }
    Ok(())
}

fn line(message: &StoredMessage) -> String {
    let [key, tag] = [&message.key, &message.tag].map(|it| it.as_deref().unwrap_or("-"));
    let body = or_empty(message.body().as_ref().map(|body| body.to_text()));
    one_line(&format!("{:.3} {} {key} {tag} {body}", message.published_at, message.id))
}
