//! The calls of a producer or a consumer, through the client or as plain HTTP.

use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, ensure};
use rowmq_api::{
    Message, Nack, Publish, Published, Receipt, Receipts, Receive, Received, Settled, ToJson,
};
use rowmq_client::Client;
use serde::{Serialize, de::DeserializeOwned};

use super::plain::PlainHttp;

#[derive(Clone)]
pub enum Caller {
    Client(Client),
    Plain(PlainHttp),
}

impl Caller {
    pub fn new(client: Client, token: Option<&str>, is_plain: bool) -> Result<Self> {
        if !is_plain {
            return Ok(Self::Client(client));
        }
        let urls = client.urls();
        Ok(Self::Plain(PlainHttp::new(urls.first().context("--url is empty")?, token)?))
    }

    pub async fn publish(&mut self, topic: &str, messages: Vec<Message>) -> Result<()> {
        let count = messages.len();
        let ids = match self {
            Self::Client(client) => client.publish_batch(topic, messages).await?,
            Self::Plain(http) => {
                // The client sends such a key too, so the broker has the same work either way.
                let millis = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
                let key = format!("{millis:012x}{:032x}", rand::random::<u128>());
                let path = format!("/v1/topics/{topic}/messages");
                let json = Publish::new(messages).to_json()?;
                http.post::<Published>(&path, Some(&key), &json).await?.ids
            }
        };
        ensure!(ids.len() == count, "{count} messages got {} ids", ids.len());
        Ok(())
    }

    pub async fn receive(&mut self, group: &str, receive: &Receive) -> Result<Received> {
        match self {
            Self::Client(client) => Ok(client.receive(group, receive).await?),
            Self::Plain(http) => post_to_group(http, group, "receive", receive).await,
        }
    }

    pub async fn ack(&mut self, group: &str, receipts: Vec<Receipt>) -> Result<()> {
        match self {
            Self::Client(client) => drop(client.ack(group, receipts).await?),
            Self::Plain(http) => {
                post_to_group::<Settled>(http, group, "ack", &Receipts::new(receipts)).await?;
            }
        }
        Ok(())
    }

    pub async fn nack(&mut self, group: &str, nack: &Nack) -> Result<()> {
        match self {
            Self::Client(client) => drop(client.nack(group, nack).await?),
            Self::Plain(http) => drop(post_to_group::<Settled>(http, group, "nack", nack).await?),
        }
        Ok(())
    }
}

async fn post_to_group<T: DeserializeOwned>(
    http: &mut PlainHttp,
    group: &str,
    action: &str,
    body: &impl Serialize,
) -> Result<T> {
    http.post(&format!("/v1/groups/{group}/{action}"), None, &serde_json::to_vec(body)?).await
}
