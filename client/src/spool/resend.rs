//! Empties the spool, one request at a time, for as long as its producer lives.

use std::{sync::Arc, time::Duration};

use rowmq_api::Code;
use tokio::time::sleep;

use super::{Disk, log::Verdict};
use crate::{
    Client, Error,
    producer::{blames_content, join},
};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

pub(super) async fn run(client: Client, disk: Arc<Disk>) {
    loop {
        if let Err(error) = step(&client, &disk).await {
            let folder = disk.folder.display();
            tracing::warn!(%folder, %error, "cannot resend from the spool; trying again");
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}

async fn step(client: &Client, disk: &Arc<Disk>) -> Result<(), Error> {
    let Some(part) = disk.with(|log| log.next_part()).await? else {
        disk.appended.notified().await;
        return Ok(());
    };
    let messages: Vec<_> = part.messages.iter().map(String::as_bytes).collect();
    let (topic, count) = (&part.topic, messages.len());
    let verdict = match client.send(topic, join(&messages), count, part.key.clone()).await {
        Ok(_) => Verdict::Stored,
        Err(error) => judge(error, count)?,
    };
    if let Verdict::Rejected(reason) = &verdict {
        let folder = disk.folder.display();
        tracing::error!(%folder, %topic, count, reason, "moving spooled messages to rejected.jsonl");
    }
    disk.with(move |log| log.conclude(&part, &verdict)).await
}

/// Gives the error back if the messages are to wait. A wrong token is among those, as it is no
/// fault of theirs and would empty the whole spool.
fn judge(error: Error, messages: usize) -> Result<Verdict, Error> {
    match &error {
        // No other messages ever get the key. These were stored under another client name.
        Error::Refused(problem) if problem.code == Code::IdempotencyMismatch => Ok(Verdict::Stored),
        _ if blames_content(&error) && messages > 1 => Ok(Verdict::Split),
        Error::Refused(problem) if matches!(problem.status, 403 | 404 | 409) => {
            Ok(Verdict::Rejected(error.to_string()))
        }
        _ if blames_content(&error) => Ok(Verdict::Rejected(error.to_string())),
        _ => Err(error),
    }
}
