//! `produce`. A client tries a batch three times without a pause, and then drops it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use jiff::Timestamp;
use rowmq_api::{Code, Invalid, Message, Name, Origin, Problem, Publish, Validate};
use rowmq_commit::Result;
use serde::Deserialize;

use super::envelope::{Batch, Fault, Reply};
use crate::service::{Broker, Caller, Right};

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

pub(super) async fn produce(broker: &Broker, caller: &Caller, batch: Batch) -> Result<Reply> {
    let until = Instant::now() + HOLD;
    persist(until, || broker.authorize(caller, Right::Connect)).await?;
    let (entries, mut faults) = batch.entries(Produced::translate)?;
    let count = entries.len() + faults.len();
    let mut topics = BTreeMap::<Name, Vec<(usize, Message)>>::new();
    for (index, (topic, message)) in entries {
        topics.entry(topic).or_default().push((index, message));
    }
    let sender = &Sender { broker, caller, origin: broker.origin(caller, None), until };
    let sending = stream::iter(topics).map(|(topic, entries)| sender.send(topic, entries));
    for refused in sending.buffer_unordered(TOPICS_AT_ONCE).collect::<Vec<_>>().await {
        faults.extend(refused?);
    }
    Ok(Reply::of_batch(count - faults.len(), faults))
}

struct Sender<'a> {
    broker: &'a Broker,
    caller: &'a Caller,
    origin: Origin,
    until: Instant,
}

impl Sender<'_> {
    /// Returns the entries that can never be stored. Fails if sending them again may help.
    async fn send(
        &self,
        topic: Name,
        entries: Vec<(usize, Message)>,
    ) -> Result<Vec<Fault>, Problem> {
        let (mut parts, mut faults) = (vec![entries.as_slice()], Vec::new());
        while let Some(part) = parts.pop() {
            let Err(problem) = persist(self.until, || self.publish(&topic, part)).await else {
                continue;
            };
            match problem.code {
                // Halving finds the entries that are too large, and keeps the others in order.
                Code::TooLarge if part.len() > 1 => {
                    let (first, second) = part.split_at(part.len() / 2);
                    parts.extend([second, first]);
                }
                _ if problem.is_transient() || problem.code == Code::Internal => {
                    return Err(problem);
                }
                _ => faults.extend(part.iter().map(|(index, _)| (*index, problem.clone()))),
            }
        }
        Ok(faults)
    }

    async fn publish(&self, topic: &Name, entries: &[(usize, Message)]) -> Result<()> {
        self.broker.authorize(self.caller, Right::Publish(topic)).await?;
        let publish = Publish::new(entries.iter().map(|(_, message)| message.clone()).collect());
        self.broker.publish(topic, publish, &self.origin, None).await.map(drop)
    }
}

/// Tries again while it is certain that nothing was stored.
async fn persist<F>(until: Instant, attempt: impl Fn() -> F) -> Result<(), Problem>
where
    F: Future<Output = Result<()>>,
{
    loop {
        let Err(problem) = attempt().await.map_err(Problem::from) else { return Ok(()) };
        if !problem.is_transient()
            || problem.code == Code::OutcomeUnknown
            || Instant::now() >= until
        {
            return Err(problem);
        }
        tokio::time::sleep(PAUSE).await;
    }
}
