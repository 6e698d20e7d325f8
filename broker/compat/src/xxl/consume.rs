//! The calls of a consumer. An XXL-MQ application is a group, and each of its instances is a
//! sequential consumer.

use rowmq_api::{Code, Delivery, Invalid, MessageId, Name, limits};
use rowmq_service::{Handle, Result, Right, SequentialConsumer, Settlement, Verdict, cut_note};
use serde::{Deserialize, Serialize};

use super::envelope::{Batch, CallResult, Data, DecodedBatch, INCOMPLETE, UNASSIGNED};
use crate::body_text::text_or_base64;

const DEFAULT_BATCH: i64 = 100;
/// The client ends every `consumeLog` with this text and its identity. Both are cut off, because
/// the trace already names the consumer.
const LOG_TRAILER: &str = "<br>Other : IP = ";

/// The parameter of the registry calls and the pull calls.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ConsumerParams {
    appname: Option<String>,
    instance_uuid: Option<String>,
    topic_list: Option<Vec<String>>,
    batchsize: Option<i64>,
}

impl ConsumerParams {
    /// Returns the consumer, and the error of the first topic whose name is invalid. Such a topic
    /// is left out, so that it does not block the other topics.
    fn instance(&self) -> Result<(SequentialConsumer, Option<Invalid>), Invalid> {
        let name = |field: &str, text: &Option<String>| {
            text.as_deref().unwrap_or_default().parse().map_err(|it: Invalid| it.within(field))
        };
        let group = name("appname", &self.appname)?;
        let name = name("instanceUuid", &self.instance_uuid)?;
        let listed = self.topic_list.as_deref().unwrap_or_default();
        if listed.len() > limits::SUBSCRIPTIONS {
            let reason = format!("is too long; send at most {} topics", limits::SUBSCRIPTIONS);
            return Err(Invalid::new("topicList", reason));
        }
        let parsed = || listed.iter().map(|topic| topic.parse::<Name>());
        let fault = parsed().find_map(Result::err).map(|fault| fault.within("topicList"));
        Ok((SequentialConsumer { group, name, topics: parsed().flatten().collect() }, fault))
    }
}

/// Registers the consumer. A topic that cannot be served fails the call, so that the client logs
/// it, but the other topics are still registered.
pub(super) async fn register(handle: &Handle, params: ConsumerParams) -> Result<CallResult> {
    let (instance, fault) = params.instance()?;
    let unsubscribed_topics = handle.renew_sequential(&instance).await?;
    let unsubscribed = unsubscribed_topics.first().map(|topic| {
        let group = &instance.group;
        Invalid::new(
            "topicList",
            format!("group {group} does not subscribe to {topic}; add it to the group"),
        )
    });
    fault.or(unsubscribed).map_or(Ok(CallResult::success(None)), |fault| Err(fault.into()))
}

pub(super) async fn remove(handle: &Handle, params: ConsumerParams) -> Result<CallResult> {
    handle.retire_sequential(&params.instance()?.0).await?;
    Ok(CallResult::success(None))
}

/// The check before a pull. An error makes the client sleep for 10 s, so an error that may go away
/// by itself is left for the pull to report.
pub(super) async fn pre_check(handle: &Handle, params: ConsumerParams) -> Result<CallResult> {
    let instance = match params.instance() {
        Ok((instance, _)) => instance,
        Err(fault) => return Ok(CallResult::with_code(INCOMPLETE, fault)),
    };
    match handle.authorize(Right::Consume(&instance.group)).await {
        Err(problem) if !problem.is_transient() => Err(problem),
        _ => Ok(CallResult::success(Some(Data::Partitions("1-10000")))),
    }
}

pub(super) async fn pull(handle: &Handle, params: ConsumerParams) -> Result<CallResult> {
    let instance = match params.instance() {
        Ok((instance, fault)) if instance.topics.is_empty() => {
            let empty = || Invalid::new("topicList", "is empty; name at least one topic");
            return Ok(CallResult::with_code(INCOMPLETE, fault.unwrap_or_else(empty)));
        }
        Ok((instance, _)) => instance,
        Err(fault) => return Ok(CallResult::with_code(INCOMPLETE, fault)),
    };
    let max = params.batchsize.filter(|size| *size > 0).unwrap_or(DEFAULT_BATCH);
    match handle.receive_sequential(&instance, max.try_into().unwrap_or(u32::MAX)).await {
        Err(problem) if problem.code == Code::NotFound => {
            Ok(CallResult::with_code(UNASSIGNED, problem))
        }
        pulled => {
            let messages = pulled?.into_iter().map(PulledMessage::from).collect();
            Ok(CallResult::success(Some(Data::Messages(messages))))
        }
    }
}

/// A message in the result of a pull. It has no `executionTimeout`, because a client that gets that
/// field reports `consumeFail()` as a success.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct PulledMessage {
    id: i64,
    topic: Name,
    data: String,
    biz_id: i64,
    /// Always 0, because the client compares it with its own clock, and keeps the order only of
    /// messages that are due.
    effect_time: i64,
    status: i32,
}

impl From<Delivery> for PulledMessage {
    fn from(Delivery { id, topic, body, key, .. }: Delivery) -> Self {
        let data = text_or_base64(&body).into_owned();
        let biz_id = key.and_then(|key| key.parse().ok()).unwrap_or_default();
        Self { id: id.0, topic, data, biz_id, effect_time: 0, status: 0 }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ConsumeResult {
    id: i64,
    topic: Option<Name>,
    status: i32,
    consume_log: Option<String>,
    consume_instance_uuid: Option<Name>,
}

impl ConsumeResult {
    fn translate(self) -> Result<Settlement, Invalid> {
        let log = self.consume_log.as_deref().unwrap_or_default();
        let log = log.rsplit_once(LOG_TRAILER).map_or(log, |(own, _)| own);
        let note = (!log.is_empty()).then(|| cut_note(log).into_owned());
        let nack = |reason| Verdict::Nack { reason, delay: None, dead: false };
        let verdict = match (self.status, &self.consume_instance_uuid) {
            (0, _) => Verdict::Release,
            (2..=4, None) => {
                let reason = "is missing; send the instanceUuid that pulled the message";
                return Err(Invalid::new("consumeInstanceUuid", reason));
            }
            (2, _) => Verdict::Ack { note },
            (3, _) => nack(note),
            (4, _) => nack(note.or_else(|| Some("the attempt timed out".to_owned()))),
            _ => return Err(Invalid::new("status", "is not an outcome; send 0, 2, 3 or 4")),
        };
        let id = MessageId(self.id);
        let topic = self.topic;
        let consumer = self.consume_instance_uuid;
        Ok(Settlement { id, topic, consumer, verdict })
    }
}

pub(super) async fn settle(handle: &Handle, batch: Batch) -> Result<CallResult> {
    let DecodedBatch { entries: settlements, errors } = batch.entries(ConsumeResult::translate)?;
    let accepted = settlements.len();
    handle.settle_by_id(settlements.into_iter().map(|(_, it)| it).collect()).await?;
    Ok(CallResult::of_batch(accepted, errors))
}
