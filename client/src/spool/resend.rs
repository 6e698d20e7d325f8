//! Empties the spool, one request at a time, for as long as its producer lives.

use std::{sync::Arc, time::Duration};

use rowmq_api::Code;
use tokio::time::sleep;

use super::{SharedLog, log::ResendResult};
use crate::{
    Client, Error,
    producer::{is_content_error, join_messages},
};

const RETRY_DELAY: Duration = Duration::from_secs(1);

pub(super) async fn run(client: Client, shared: Arc<SharedLog>) {
    loop {
        if let Err(error) = step(&client, &shared).await {
            let folder = shared.folder.display();
            tracing::warn!(%folder, %error, "cannot resend from the spool; trying again");
            sleep(RETRY_DELAY).await;
        }
    }
}

async fn step(client: &Client, shared: &Arc<SharedLog>) -> Result<(), Error> {
    let Some(part) = shared.with(|log| log.next_part()).await? else {
        shared.appended.notified().await;
        return Ok(());
    };
    let messages: Vec<_> = part.messages.iter().map(String::as_bytes).collect();
    let (topic, count) = (&part.topic, messages.len());
    let result = match client.send(topic, join_messages(&messages), count, part.key.clone()).await {
        Ok(_) => ResendResult::Stored,
        Err(error) => classify(error, count)?,
    };
    if let ResendResult::Rejected(reason) = &result {
        let folder = shared.folder.display();
        tracing::error!(%folder, %topic, count, reason, "moving spooled messages to rejected.jsonl");
    }
    shared.with(move |log| log.record_result(&part, &result)).await
}

/// Turns an error into the result of a part, or returns the error if the part should be retried. A
/// wrong token is retried, because the messages are not at fault and the whole spool would
/// otherwise be rejected.
fn classify(error: Error, messages: usize) -> Result<ResendResult, Error> {
    match &error {
        // No other messages ever get this key, so these messages were stored under another client
        // name.
        Error::Refused(problem) if problem.code == Code::IdempotencyMismatch => {
            Ok(ResendResult::Stored)
        }
        _ if is_content_error(&error) && messages > 1 => Ok(ResendResult::Split),
        Error::Refused(problem) if matches!(problem.status, 403 | 404 | 409) => {
            Ok(ResendResult::Rejected(error.to_string()))
        }
        _ if is_content_error(&error) => Ok(ResendResult::Rejected(error.to_string())),
        _ => Err(error),
    }
}
