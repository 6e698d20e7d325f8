//! `rowmq publish`

mod input;
mod template;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use rowmq_api::{Code, Message, MessageId, Name};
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
        let messages = match input.next().await {
            Ok(Entry::End) => return send(client, topic, &batch).await.map(|()| count),
            Ok(Entry::Blank) => Ok(Vec::new()),
            Ok(Entry::Text(text)) => parse_at(template, input.start, &text),
            Err(error) => Err(error),
        };
        match messages {
            Ok(messages) if messages.is_empty() => {}
            Ok(messages) => {
                bytes += messages.iter().map(size).sum::<usize>();
                count += messages.len();
                batch.push(ParsedEntry { line: input.start, messages });
            }
            Err(error) => {
                send(client, topic, &batch).await?;
                return Err(stopped_at(input.start, error));
            }
        }
        // Send as soon as no more input is buffered, so that `tail -f` works.
        if batch.len() == BATCH_MESSAGES || bytes >= BATCH_BYTES || !input.has_next() {
            send(client, topic, &batch).await?;
            batch = Vec::new();
            bytes = 0;
        }
    }
}

/// Parses an entry. After an error, parses it again behind empty lines, so that the line numbers in
/// the error match the file.
fn parse_at(template: &Template, line: u64, text: &[u8]) -> Result<Vec<Message>> {
    template.messages(text).map_err(|error| {
        let padded = [&vec![b'\n'; line as usize - 1], text].concat();
        template.messages(&padded).err().unwrap_or(error)
    })
}

fn size(message: &Message) -> usize {
    let headers = message.headers.iter().map(|(name, value)| name.len() + value.len());
    let keys = message.lookup_keys.iter().map(String::len);
    message.body.as_bytes().len() + headers.chain(keys).sum::<usize>()
}

async fn send(client: &Client, topic: &str, batch: &[ParsedEntry]) -> Result<()> {
    let mut parts = vec![batch];
    while let Some(part @ [ParsedEntry { line, .. }, ..]) = parts.pop() {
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
            Err(error) => return Err(stopped_at(*line, error.into())),
        }
    }
    Ok(())
}

fn stopped_at(line: u64, error: anyhow::Error) -> anyhow::Error {
    let earlier = if line > 1 { "; the lines before it are published" } else { "" };
    anyhow!("line {line}: {error:#}{earlier}")
}

fn print_ids(ids: &[MessageId]) -> Result<()> {
    print(ids.iter().map(MessageId::to_string).collect::<Vec<_>>().join("\n"))
}
