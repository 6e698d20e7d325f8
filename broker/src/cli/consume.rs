//! `rowmq consume`

use std::{io, sync::Arc, time::Duration};

use anyhow::Context;
use rowmq_api::{Delivery, Name, Span};
use rowmq_client::Failure;
use tokio::{
    io::{AsyncWriteExt, Stdout},
    sync::Mutex,
};
use tokio_util::sync::CancellationToken;

use super::{connection::Connection, signals::interrupted};

const BATCH: u64 = 100;
/// How long a write may stay blocked after a signal.
const GRACE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// The group to consume as
    group: Name,
    /// Take only this of the group's topics, or create a missing group with it; may be repeated
    #[arg(short, long = "topic", value_name = "TOPIC")]
    topics: Vec<Name>,
    /// Stop after this many messages
    #[arg(short = 'n', long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop when no message has come for this long
    #[arg(long, value_name = "DURATION")]
    idle: Option<Span>,
    /// What to print for each message
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Format,
    /// The consumer's name in the registry; by default the host's, with a random suffix
    #[arg(long)]
    name: Option<Name>,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// The body as it is, and a line break
    Text,
    /// The whole delivery, on one line
    Json,
}

impl Format {
    fn line(self, delivery: &Delivery) -> io::Result<Vec<u8>> {
        let mut line = match self {
            Self::Text => delivery.body.as_bytes().to_vec(),
            Self::Json => {
                // A JSON body keeps its layout. A line break in JSON can only be white space, so
                // removing it is safe.
                let mut json = serde_json::to_vec(delivery)?;
                json.retain(|byte| !matches!(byte, b'\n' | b'\r'));
                json
            }
        };
        line.push(b'\n');
        Ok(line)
    }
}

struct Printer {
    stdout: Stdout,
    format: Format,
    remaining: u64,
    error: Option<io::Error>,
    done: CancellationToken,
}

impl Printer {
    /// Prints a message. Success acknowledges the message, so this succeeds only after the flush.
    async fn print(&mut self, delivery: &Delivery) -> Result<(), Failure> {
        if self.done.is_cancelled() {
            return Err(Failure::release());
        }
        if let Err(error) = self.write(delivery).await {
            self.error = Some(error);
            self.done.cancel();
            return Err(Failure::release());
        }
        self.remaining = self.remaining.saturating_sub(1);
        if self.remaining == 0 {
            self.done.cancel();
        }
        Ok(())
    }

    async fn write(&mut self, delivery: &Delivery) -> io::Result<()> {
        self.stdout.write_all(&self.format.line(delivery)?).await?;
        self.stdout.flush().await
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let count = args.count.unwrap_or(u64::MAX);
    let done = CancellationToken::new();
    let client = args.connection.client()?;
    let interrupted = interrupted()?;
    let printer = Arc::new(Mutex::new(Printer {
        stdout: tokio::io::stdout(),
        format: args.output,
        remaining: count,
        error: None,
        done: done.clone(),
    }));
    let shutdown = async move {
        tokio::select! {
            () = done.cancelled() => {}
            () = interrupted => {}
        }
    };

    let mut consumer = client.consumer(&args.group).topics(&args.topics).label("program", "rowmq");
    if let Some(name) = &args.name {
        consumer = consumer.name(name.as_str());
    }
    if let Some(limit) = args.idle {
        consumer = consumer.until_idle(limit.duration());
    }
    let consumer = consumer.concurrency(1).batch(count.min(BATCH) as usize).grace(GRACE);
    let shared = printer.clone();
    let handler = move |delivery| {
        let printer = shared.clone();
        async move {
            // Print in a separate task, so that the message's timeout cannot cut a line short.
            let mut printer = printer.lock_owned().await;
            tokio::spawn(async move { printer.print(&delivery).await }).await?
        }
    };
    consumer.shutdown_on(shutdown).run(handler).await?;

    match printer.try_lock().ok().and_then(|mut printer| printer.error.take()) {
        Some(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot write to standard output")
        }
        _ => Ok(()),
    }
}
