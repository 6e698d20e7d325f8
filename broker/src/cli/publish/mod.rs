//! `rowmq publish`

mod input;
mod template;

use std::{fmt::Display, path::PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use rowmq_api::{Code, Invalid, Message, MessageId, Name, Problem, line_in_json};
use rowmq_client::Client;
use tokio::{fs::File, io::AsyncRead};

use self::{
    input::{Entry, Input},
    template::Template,
};
use super::{connection::Connection, output::print};

const BATCH_MESSAGES: usize = 1000;
/// Leaves space within one request for the options, which are added to each line.
const BATCH_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// The topic to publish to
    topic: Name,
    /// One message each, all stored or none. Without any, each line of standard input is one
    #[arg(value_name = "BODY", allow_negative_numbers = true)]
    bodies: Vec<String>,
    /// Read this file instead of standard input
    #[arg(short, long, value_name = "PATH", conflicts_with = "bodies")]
    filename: Option<PathBuf>,
    #[command(flatten)]
    template: Template,
    #[command(flatten)]
    connection: Connection,
}

/// An entry of the input. Its messages are stored together or not at all.
struct ParsedEntry {
    /// The line on which the entry starts.
    line: u64,
    text: Vec<u8>,
    messages: Vec<Message>,
}

pub async fn run(Args { topic, bodies, filename, template, connection }: Args) -> Result<()> {
    let client = connection.client()?;
    let parse = |(body, number): (&String, u64)| {
        template.messages(body.as_bytes()).with_context(|| format!("message {number}"))
    };
    let messages = bodies.iter().zip(1..).map(parse).collect::<Result<Vec<_>>>()?.concat();
    ensure!(
        template.dedup_id.is_none() || messages.len() == 1,
        "--dedup-id: needs exactly one BODY, as all but the first would count as repeats; for \
         several, give each its own dedupId with --format message"
    );
    match filename.filter(|path| path.as_os_str() != "-") {
        Some(path) => {
            let publishing = async {
                let count = stream(&client, &topic, &template, File::open(&path).await?).await?;
                // An empty pipe is normal, but an empty file is usually left by a failed export.
                ensure!(count > 0, "holds no messages");
                Ok(())
            };
            publishing.await.with_context(|| path.display().to_string())
        }
        None if messages.is_empty() => {
            stream(&client, &topic, &template, tokio::io::stdin()).await.map(drop)
        }
        None => print_ids(&client.publish_batch(&topic, messages).await?),
    }
}

/// Publishes in order, and stops at the first entry that fails, so that a rerun can start there.
/// Returns the number of messages.
async fn stream(
    client: &Client,
    topic: &str,
    template: &Template,
    source: impl AsyncRead + Unpin,
) -> Result<usize> {
    let mut input = Input::new(source, template.is_json());
    let mut batch = Vec::new();
    let mut bytes = 0;
    let mut count = 0;
    loop {
        let entry = match input.next().await {
            Ok(Entry::End) => return send(client, topic, template, &batch).await.map(|()| count),
            Ok(Entry::Blank) => Ok(None),
            Ok(Entry::Text(text)) => parse_at(template, input.start, text).map(Some),
            Err(error) => Err(stopped_at(input.start, input.start, error)),
        };
        match entry {
            Ok(None) => {}
            Ok(Some(entry)) => {
                bytes += entry.messages.iter().map(size).sum::<usize>();
                count += entry.messages.len();
                batch.push(entry);
            }
            Err(error) => {
                send(client, topic, template, &batch).await?;
                return Err(error);
            }
        }
        // Send as soon as no more input is buffered, so that `tail -f` works.
        if batch.len() == BATCH_MESSAGES || bytes >= BATCH_BYTES || !input.has_next() {
            send(client, topic, template, &batch).await?;
            batch = Vec::new();
            bytes = 0;
        }
    }
}

/// Parses an entry. After an error, parses it again behind empty lines, so that the line numbers in
/// the error match the file.
fn parse_at(template: &Template, line: u64, text: Vec<u8>) -> Result<ParsedEntry> {
    match template.messages(&text) {
        Ok(messages) => Ok(ParsedEntry { line, text, messages }),
        Err(fault) => {
            let padded = [vec![b'\n'; line as usize - 1], text.clone()].concat();
            Err(fault_in(line, &text, template.messages(&padded).err().unwrap_or(fault)))
        }
    }
}

fn size(message: &Message) -> usize {
    let headers = message.headers.iter().map(|(name, value)| name.len() + value.len());
    let keys = message.lookup_keys.iter().map(String::len);
    message.body.as_bytes().len() + headers.chain(keys).sum::<usize>()
}

async fn send(
    client: &Client,
    topic: &str,
    template: &Template,
    batch: &[ParsedEntry],
) -> Result<()> {
    let mut parts = vec![batch];
    while let Some(part @ [ParsedEntry { line, text, .. }, ..]) = parts.pop() {
        let messages = part.iter().flat_map(|entry| entry.messages.clone());
        match client.publish_batch(topic, messages).await {
            Ok(ids) => print_ids(&ids)?,
            // Bisect to find the bad entry, and publish the entries before it.
            Err(rowmq_client::Error::Refused(problem))
                if matches!(problem.code, Code::Invalid | Code::TooLarge) && part.len() > 1 =>
            {
                let (first, second) = part.split_at(part.len() / 2);
                parts.extend([second, first]);
            }
            Err(rowmq_client::Error::Refused(Problem { field: Some(field), detail, .. }))
                if part.len() == 1 =>
            {
                let reason = detail.strip_prefix(&format!("{field}: ")).unwrap_or(&detail);
                let fault = template.as_written(text, Invalid::new(field, reason));
                return Err(fault_in(*line, text, fault));
            }
            Err(error) => return Err(stopped_at(*line, *line, error)),
        }
    }
    Ok(())
}

/// The error for a `fault` in the entry that starts on the line `start`.
fn fault_in(start: u64, entry: &[u8], fault: Invalid) -> anyhow::Error {
    stopped_at(start, start + line_in_json(entry, &fault.field) as u64, fault)
}

/// The error for a fault on `line`, in the entry that starts on the line `start`.
fn stopped_at(start: u64, line: u64, error: impl Display) -> anyhow::Error {
    let earlier = match start {
        1 => String::new(),
        _ => format!("; the lines before line {start} are published"),
    };
    anyhow!("line {line}: {error:#}{earlier}")
}

fn print_ids(ids: &[MessageId]) -> Result<()> {
    print(ids.iter().map(MessageId::to_string).collect::<Vec<_>>().join("\n"))
}
