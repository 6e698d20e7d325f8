//! The options that say how input becomes messages.

use jiff::Timestamp;
use rowmq_api::{Body, Invalid, Message, Publish, Span, Validate, broken_json};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::value::RawValue;

use crate::cli::wording::time;

#[derive(clap::Args)]
pub struct Template {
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
    #[arg(long, value_name = "TIME", value_parser = time)]
    deliver_at: Option<Timestamp>,
    /// One more value that a search finds the messages by; may be repeated
    #[arg(long = "lookup-key", value_name = "KEY")]
    lookup_keys: Vec<String>,
    /// Store no second message with this id within the topic's dedupWindow. For one BODY only
    #[arg(long, value_name = "ID")]
    pub dedup_id: Option<String>,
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
    /// A message of the HTTP API, such as {"body": 1, "key": "a"}, or a list; the options fill gaps
    Message,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

fn is_list(json: &[u8]) -> bool {
    json.trim_ascii_start().starts_with(b"[")
}

impl Template {
    pub fn is_json(&self) -> bool {
        !matches!(self.format, Format::Text)
    }

    /// The messages of one argument, line or JSON value.
    pub fn messages(&self, input: &[u8]) -> Result<Vec<Message>, Invalid> {
        let fill = |(index, message)| {
            self.fill(message).map_err(|fault| fault.within(format_args!("messages[{index}]")))
        };
        let filled =
            self.decode(input).and_then(|all| all.into_iter().enumerate().map(fill).collect());
        filled.map_err(|fault| self.as_written(input, fault))
    }

    /// Changes the path of `fault` from that in a request to that in `input`.
    pub fn as_written(&self, input: &[u8], mut fault: Invalid) -> Invalid {
        #[derive(Deserialize)]
        struct Batch {
            #[serde(rename = "messages")]
            _messages: IgnoredAny,
        }
        let unwritten = match self.format {
            Format::Message if is_list(input) => "messages",
            Format::Message if serde_json::from_slice::<Batch>(input).is_ok() => "",
            _ => "messages[0].",
        };
        fault.field = fault.field.strip_prefix(unwritten).unwrap_or(&fault.field).to_owned();
        fault
    }

    fn decode(&self, input: &[u8]) -> Result<Vec<Message>, Invalid> {
        let json =
            || serde_json::from_slice::<&RawValue>(input).map_err(|error| broken_json(&error));
        Ok(match self.format {
            Format::Text => {
                vec![str::from_utf8(input).map_or_else(|_| input.to_vec().into(), Message::new)]
            }
            Format::Json => {
                let body = Body::json(&json()?);
                vec![body.map_err(|_| Invalid::new("", "is not valid Unicode"))?.into()]
            }
            Format::Message if is_list(input) => {
                Publish::decode(format!(r#"{{"messages":{}}}"#, json()?).as_bytes())?.messages
            }
            Format::Message if input.trim_ascii_start().starts_with(b"{") => {
                Publish::decode(input)?.messages
            }
            Format::Message => {
                return Err(Invalid::new("", r#"is not a message, such as {"body": "paid"}"#));
            }
        })
    }

    fn fill(&self, mut message: Message) -> Result<Message, Invalid> {
        message.key = message.key.or_else(|| self.key.clone());
        message.tag = message.tag.or_else(|| self.tag.clone());
        for (name, value) in self.headers.iter().rev() {
            message.headers.entry(name.clone()).or_insert_with(|| value.clone());
        }
        if message.delay.is_none() && message.deliver_at.is_none() {
            message.delay = self.delay;
            message.deliver_at = self.deliver_at;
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
