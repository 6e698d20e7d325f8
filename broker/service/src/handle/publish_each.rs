//! Publishing with a result for each message, for protocols whose batches are not all or nothing.

use rowmq_api::{Code, Message, MessageId, Name, Problem, Publish};

use super::{Handle, RetryPolicy};
use crate::Result;

/// What happens to the messages after a refused message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnRefusal {
    /// The later messages are published.
    Continue,
    /// The later messages are not published, and get the same error. This is for protocols that
    /// confirm by position.
    Stop,
}

impl Handle {
    /// Publishes in the given order, in as few commits as possible, and returns each message's
    /// result.
    ///
    /// An error that is not the message's fault, such as an outage that lasts longer than `retry`,
    /// always stops the remaining messages. Sending those again then keeps their order. If `retry`
    /// continues after an unknown outcome, each commit gets an idempotency key, which makes that
    /// retry safe.
    pub async fn publish_each(
        &self,
        topic: &Name,
        messages: &[Message],
        on_refusal: OnRefusal,
        retry: RetryPolicy<'_>,
    ) -> Vec<Result<MessageId>> {
        let publish = |part: Vec<Message>| async move {
            let key = retry.after_unknown_outcome.then(rand::random::<[u8; 16]>);
            let key = key.as_ref().map(|key| key.as_slice());
            Ok(retry.run(|| self.publish(topic, Publish::new(part.clone()), key)).await?.ids)
        };
        publish_in_parts(messages, on_refusal, publish).await
    }
}

/// Publishes `messages`, and splits each refused part in half until the refused messages are alone.
/// The other messages keep their order.
async fn publish_in_parts<Publishing: Future<Output = Result<Vec<MessageId>>>>(
    messages: &[Message],
    on_refusal: OnRefusal,
    publish: impl Fn(Vec<Message>) -> Publishing,
) -> Vec<Result<MessageId>> {
    let (mut parts, mut results) = (vec![messages], Vec::with_capacity(messages.len()));
    while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
        match publish(part.to_vec()).await {
            Ok(ids) => results.extend(ids.into_iter().map(Ok)),
            Err(problem) if part.len() > 1 && should_split(&problem, on_refusal) => {
                let (first, second) = part.split_at(part.len() / 2);
                parts.extend([second, first]);
            }
            Err(problem) if on_refusal == OnRefusal::Continue && is_refusal(&problem) => {
                results.resize(results.len() + part.len(), Err(problem));
            }
            Err(problem) => {
                results.resize(messages.len(), Err(problem));
                break;
            }
        }
    }
    results
}

/// Whether sending the same messages again is sure to fail too.
fn is_refusal(problem: &Problem) -> bool {
    !problem.is_transient() && problem.code != Code::Internal
}

fn should_split(problem: &Problem, on_refusal: OnRefusal) -> bool {
    match on_refusal {
        OnRefusal::Continue => matches!(problem.code, Code::TooLarge | Code::Invalid),
        // Every message before the first that fails must be stored, whatever the error is.
        OnRefusal::Stop => !problem.is_transient(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is a message: `L` is too large, and `U` meets an outage. Returns what was stored,
    /// and each message's result as `+` or the letter of its error.
    async fn publish(letters: &str, on_refusal: OnRefusal) -> (String, String) {
        let messages: Vec<_> = letters.chars().map(|it| Message::new(it.to_string())).collect();
        let stored = parking_lot::Mutex::new(String::new());
        let store = async |part: Vec<Message>| {
            let text: String = part.iter().map(|it| it.body.to_text()).collect();
            for (letter, code) in [("L", Code::TooLarge), ("U", Code::Unavailable)] {
                if text.contains(letter) {
                    return Err(Problem::new(code, letter));
                }
            }
            *stored.lock() += &text;
            Ok(vec![MessageId(1); part.len()])
        };
        let results = publish_in_parts(&messages, on_refusal, &store).await;
        let signs = results.into_iter().map(|it| it.map_or_else(|it| it.detail, |_| "+".into()));
        (stored.lock().clone(), signs.collect())
    }

    #[tokio::test]
    async fn a_refused_message_stops_later_messages_only_if_the_protocol_asks_for_that() {
        assert_eq!(
            publish("abLcLde", OnRefusal::Continue).await,
            ("abcde".into(), "++L+L++".into())
        );
        assert_eq!(publish("abLcLde", OnRefusal::Stop).await, ("ab".into(), "++LLLLL".into()));
        assert_eq!(publish("", OnRefusal::Stop).await, (String::new(), String::new()));
    }

    #[tokio::test]
    async fn no_message_overtakes_one_that_met_an_outage() {
        assert_eq!(publish("aLUbcdef", OnRefusal::Continue).await, ("a".into(), "+LUUUUUU".into()));
    }
}
