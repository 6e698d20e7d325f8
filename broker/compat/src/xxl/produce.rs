//! `produce`. A client tries a batch three times without a pause, and then drops it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use jiff::Timestamp;
use rowmq_api::{Code, Invalid, Message, Name, Validate};
use rowmq_service::{Handle, OnRefusal, Result, RetryPolicy, RetryUntil, Right};
use serde::Deserialize;

use super::envelope::{Batch, Fault, Reply};

/// How long a publish is tried while it cannot be stored. Clients wait 3 s by default.
const HOLD: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);
/// As many as a client's batch has entries.
const TOPICS_AT_ONCE: usize = 50;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Produced {
    topic: Name,
    data: Option<String>,
    biz_id: Option<i64>,
    effect_time: Option<i64>,
}

impl Produced {
    fn translate(self) -> Result<(Name, Message), Invalid> {
        let mut message = Message::new(self.data.unwrap_or_default());
        message.key = self.biz_id.filter(|id| *id != 0).map(|id| id.to_string());
        let due = self.effect_time.filter(|time| *time > 0).map(Timestamp::from_millisecond);
        let far = |_| Invalid::new("effectTime", "is after the year 9999; send Unix milliseconds");
        message.deliver_at = due.transpose().map_err(far)?;
        message.validate()?;
        Ok((self.topic, message))
    }
}

pub(super) async fn produce(handle: &Handle, batch: Batch) -> Result<Reply> {
    // The client sends a failed batch again, so a commit that may have happened is left to it.
    let until = RetryUntil::Deadline(Instant::now() + HOLD);
    let retry = RetryPolicy { pause: PAUSE, until, after_unknown_outcome: false };
    let handle = &retry.run(|| handle.authorize(Right::Connect)).await?;
    let (entries, mut faults) = batch.entries(Produced::translate)?;
    let count = entries.len() + faults.len();
    let mut topics = BTreeMap::<Name, Vec<(usize, Message)>>::new();
    for (index, (topic, message)) in entries {
        topics.entry(topic).or_default().push((index, message));
    }
    let sending = stream::iter(topics).map(|(topic, entries)| send(handle, topic, entries, retry));
    for refused in sending.buffer_unordered(TOPICS_AT_ONCE).collect::<Vec<_>>().await {
        faults.extend(refused?);
    }
    Ok(Reply::of_batch(count - faults.len(), faults))
}

/// Returns the entries that can never be stored. Fails if sending them again may help.
async fn send(
    handle: &Handle,
    topic: Name,
    entries: Vec<(usize, Message)>,
    retry: RetryPolicy<'_>,
) -> Result<Vec<Fault>> {
    let (indexes, messages): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
    let results = handle.publish_each(&topic, &messages, OnRefusal::Continue, retry).await;
    let failed =
        indexes.into_iter().zip(results).filter_map(|(index, it)| Some((index, it.err()?)));
    let fault =
        |(index, problem): Fault| match problem.is_transient() || problem.code == Code::Internal {
            true => Err(problem),
            false => Ok((index, problem)),
        };
    failed.map(fault).collect()
}
