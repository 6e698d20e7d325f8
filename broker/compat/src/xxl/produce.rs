//! The `produce` call. A client tries a batch three times without a pause, and then drops it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use jiff::Timestamp;
use rowmq_api::{Code, Invalid, Message, Name, Problem, Validate};
use rowmq_service::{Handle, OnRefusal, Result, RetryPolicy, RetryUntil, Right};
use serde::Deserialize;

use super::envelope::{Batch, CallResult, DecodedBatch, EntryError};

/// How long the broker retries a publish after transient errors. Clients wait 3 s by default.
const RETRY_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// How many topics are published to at once. A client's batch has this many entries.
const CONCURRENT_TOPICS: usize = 50;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ProducedMessage {
    topic: Name,
    data: Option<String>,
    biz_id: Option<i64>,
    effect_time: Option<i64>,
}

impl ProducedMessage {
    fn translate(self) -> Result<(Name, Message), Invalid> {
        let mut message = Message::new(self.data.unwrap_or_default());
        message.key = self.biz_id.filter(|id| *id != 0).map(|id| id.to_string());
        let due = self.effect_time.filter(|time| *time > 0).map(Timestamp::from_millisecond);
        let out_of_range =
            |_| Invalid::new("effectTime", "is after the year 9999; send Unix milliseconds");
        message.deliver_at = due.transpose().map_err(out_of_range)?;
        message.validate()?;
        Ok((self.topic, message))
    }
}

pub(super) async fn produce(handle: &Handle, batch: Batch) -> Result<CallResult> {
    // The client sends a failed batch again, so the broker does not retry a commit whose outcome is
    // unknown.
    let until = RetryUntil::Deadline(Instant::now() + RETRY_TIMEOUT);
    let retry = RetryPolicy { pause: RETRY_INTERVAL, until, after_unknown_outcome: false };
    let handle = &retry.run(|| handle.authorize(Right::Connect)).await?;
    let DecodedBatch { entries, mut errors } = batch.entries(ProducedMessage::translate)?;
    let count = entries.len() + errors.len();
    let mut topics = BTreeMap::<Name, Vec<(usize, Message)>>::new();
    for (index, (topic, message)) in entries {
        topics.entry(topic).or_default().push((index, message));
    }
    let sending = stream::iter(topics).map(|(topic, entries)| send(handle, topic, entries, retry));
    for refused in sending.buffer_unordered(CONCURRENT_TOPICS).collect::<Vec<_>>().await {
        errors.extend(refused?);
    }
    Ok(CallResult::of_batch(count - errors.len(), errors))
}

/// Publishes one topic's entries, and returns those that can never be stored. Fails if sending the
/// entries again may help.
async fn send(
    handle: &Handle,
    topic: Name,
    entries: Vec<(usize, Message)>,
    retry: RetryPolicy<'_>,
) -> Result<Vec<EntryError>> {
    let (indexes, messages): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
    let results = handle.publish_each(&topic, &messages, OnRefusal::Continue, retry).await;
    let failed =
        indexes.into_iter().zip(results).filter_map(|(index, it)| Some((index, it.err()?)));
    let fault = |(index, problem): (usize, Problem)| match problem.is_transient()
        || problem.code == Code::Internal
    {
        true => Err(problem),
        false => Ok(EntryError { index, problem }),
    };
    failed.map(fault).collect()
}
