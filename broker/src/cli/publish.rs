//! `rowmq publish`

use anyhow::{Context, anyhow, bail, ensure};
use jiff::Timestamp;
use rowmq_api::{Body, Code, Message, MessageId, Name, Span, Validate, limits};
use rowmq_client::Client;
use serde_json::value::RawValue;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, Stdin};

use super::{connection::Connection, output::print};

const BATCH_MESSAGES: usize = 1000;
const READ_BYTES: usize = 1 << 20;
/// Leaves room for the options, which are added to each line, within one request.
const BATCH_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// The topic to publish to
    topic: Name,
    /// One message each, all stored or none. Without any, each line of standard input is one
    #[arg(value_name = "BODY", allow_negative_numbers = true)]
    bodies: Vec<String>,
    #[command(flatten)]
    template: Template,
    #[command(flatten)]
    connection: Connection,
}

// How a line or an argument becomes a message.
#[derive(clap::Args)]
struct Template {
    /// What each argument or line is
    #[arg(long, default_value = "text")]
    format: Format,
    /// Keeps the messages in order with others of this key
    #[arg(short, long)]
    key: Option<String>,
    /// The kind of message
    #[arg(long)]
    tag: Option<String>,
    /// A header; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME=VALUE", value_parser = header)]
    headers: Vec<(String, String)>,
    /// Hold the messages back for this long
    #[arg(long, value_name = "DURATION", conflicts_with = "deliver_at")]
    delay: Option<Span>,
    /// Hold the messages back until this RFC 3339 time
    #[arg(long, value_name = "TIME")]
    deliver_at: Option<Timestamp>,
    /// One more value that a search finds the messages by; may be repeated
    #[arg(long = "lookup-key", value_name = "KEY")]
    lookup_keys: Vec<String>,
    /// Store no second message with this id within the topic's dedupWindow. For one BODY only
    #[arg(long, value_name = "ID")]
    dedup_id: Option<String>,
    /// Drop the messages if they are not delivered within this long of falling due
    #[arg(long, value_name = "DURATION")]
    ttl: Option<Span>,
    /// Deliveries before a message is dead-lettered, instead of the group's; 0 means unlimited
    #[arg(long, value_name = "N")]
    max_attempts: Option<u32>,
    /// The longest that one attempt to handle a message may take, instead of the group's
    #[arg(long, value_name = "DURATION")]
    timeout: Option<Span>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// A body, sent as a string, or as binary if it is not UTF-8
    Text,
    /// A body, sent as a JSON value
    Json,
    /// A whole message of the HTTP API, such as {"body": 1, "key": "a"}; the options fill its gaps
    Message,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

impl Template {
    fn message(&self, input: Vec<u8>) -> anyhow::Result<Message> {
        let mut message = match self.format {
            Format::Text => match String::from_utf8(input) {
                Ok(text) => Message::new(text),
                Err(binary) => Message::new(binary.into_bytes()),
            },
            Format::Json => {
                let json: &RawValue = serde_json::from_slice(&input).context("is not JSON")?;
                Message::new(Body::json(&json)?)
            }
            Format::Message => rowmq_api::decode(&input)?,
        };
        message.key = message.key.or_else(|| self.key.clone());
        message.tag = message.tag.or_else(|| self.tag.clone());
        for (name, value) in self.headers.iter().rev() {
            message.headers.entry(name.clone()).or_insert_with(|| value.clone());
        }
        if message.delay.is_none() && message.deliver_at.is_none() {
            (message.delay, message.deliver_at) = (self.delay, self.deliver_at);
        }
        if message.lookup_keys.is_empty() {
            message.lookup_keys.clone_from(&self.lookup_keys);
        }
        message.dedup_id = message.dedup_id.or_else(|| self.dedup_id.clone());
        message.ttl = message.ttl.or(self.ttl);
        message.max_attempts = message.max_attempts.or(self.max_attempts);
        message.timeout = message.timeout.or(self.timeout);
        message.validate()?;
        Ok(message)
    }
}

pub async fn run(Args { topic, bodies, template, connection }: Args) -> anyhow::Result<()> {
    ensure!(
        template.dedup_id.is_none() || bodies.len() == 1,
        "--dedup-id: needs exactly one BODY, as all but the first would count as repeats; for \
         several, give each its own dedupId with --format message"
    );
    let client = connection.client()?;
    if bodies.is_empty() {
        return publish_lines(&client, &topic, &template).await;
    }
    let messages = bodies.into_iter().zip(1..).map(|(body, number)| {
        template.message(body.into_bytes()).with_context(|| format!("message {number}"))
    });
    let messages = messages.collect::<anyhow::Result<Vec<_>>>()?;
    print_ids(&client.publish_batch(&topic, messages).await?)
}

/// Publishes in order, and stops at the first line that fails, so that a rerun can start there.
async fn publish_lines(client: &Client, topic: &str, template: &Template) -> anyhow::Result<()> {
    let mut lines =
        Lines { input: BufReader::with_capacity(READ_BYTES, tokio::io::stdin()), number: 0 };
    let (mut batch, mut bytes) = (Vec::new(), 0);
    loop {
        let message = match lines.next().await {
            Ok(None) => return send(client, topic, &batch).await,
            Ok(Some(line)) if line.is_empty() => Ok(None),
            Ok(Some(line)) => template.message(line).map(Some),
            Err(error) => Err(error),
        };
        match message {
            Ok(None) => {}
            Ok(Some(message)) => {
                bytes += size(&message);
                batch.push((lines.number, message));
            }
            Err(error) => {
                send(client, topic, &batch).await?;
                return Err(stopped_at(lines.number, error));
            }
        }
        // A line never waits for input that has not arrived, so `tail -f` works.
        if batch.len() == BATCH_MESSAGES || bytes >= BATCH_BYTES || !lines.has_next() {
            send(client, topic, &batch).await?;
            (batch, bytes) = (Vec::new(), 0);
        }
    }
}

fn size(message: &Message) -> usize {
    let headers = message.headers.iter().map(|(name, value)| name.len() + value.len());
    let keys = message.lookup_keys.iter().map(String::len);
    message.body.as_bytes().len() + headers.chain(keys).sum::<usize>()
}

async fn send(client: &Client, topic: &str, batch: &[(u64, Message)]) -> anyhow::Result<()> {
    let mut parts = vec![batch];
    while let Some(part) = parts.pop() {
        match client.publish_batch(topic, part.iter().map(|(_, message)| message.clone())).await {
            Ok(ids) => print_ids(&ids)?,
            // Halving finds the line that is to blame, and publishes those before it.
            Err(rowmq_client::Error::Refused(problem))
                if matches!(problem.code, Code::Invalid | Code::TooLarge) && part.len() > 1 =>
            {
                let (first, second) = part.split_at(part.len() / 2);
                parts.extend([second, first]);
            }
            Err(error) => return Err(stopped_at(part[0].0, error.into())),
        }
    }
    Ok(())
}

fn stopped_at(line: u64, error: anyhow::Error) -> anyhow::Error {
    let earlier = if line > 1 { "; the lines before it are published" } else { "" };
    anyhow!("line {line}: {error:#}{earlier}")
}

fn print_ids(ids: &[MessageId]) -> anyhow::Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    print(ids.iter().map(MessageId::to_string).collect::<Vec<_>>().join("\n"))
}

struct Lines {
    input: BufReader<Stdin>,
    number: u64,
}

impl Lines {
    /// The next line, without its LF or CRLF and without the input's byte-order mark.
    async fn next(&mut self) -> anyhow::Result<Option<Vec<u8>>> {
        self.number += 1;
        let mut line = Vec::new();
        let mut bounded = (&mut self.input).take(limits::REQUEST_BYTES as u64);
        if bounded.read_until(b'\n', &mut line).await? == 0 {
            return Ok(None);
        }
        ensure!(line.len() < limits::REQUEST_BYTES, "is longer than any message can be");
        if line.pop_if(|byte| *byte == b'\n').is_some() {
            line.pop_if(|byte| *byte == b'\r');
        }
        match line[..] {
            [0xef, 0xbb, 0xbf, ..] if self.number == 1 => Ok(Some(line.split_off(3))),
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] if self.number == 1 => {
                bail!("the input is UTF-16; convert it to UTF-8")
            }
            _ => Ok(Some(line)),
        }
    }

    /// Whether a whole line has already been read.
    fn has_next(&self) -> bool {
        self.input.buffer().contains(&b'\n')
    }
}
