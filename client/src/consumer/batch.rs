//! The result of a batch handler, and the outcome that it gives each message.

use std::{
    collections::{HashMap, HashSet},
    fmt::Display,
};

use rowmq_api::MessageId;

use super::{
    failure::{Failure, Next},
    schedule::StartedMessage,
};

/// Which messages of a batch failed, and how.
///
/// A [`Failure`] or any error converts into a `BatchFailure` that fails every message, so `?` works
/// in a handler.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BatchFailure(FailureScope);

#[derive(Clone, Debug, PartialEq, Eq)]
enum FailureScope {
    All(Failure),
    Only(HashMap<MessageId, Failure>),
}

impl BatchFailure {
    /// Fails the listed messages, and acknowledges the others. The list may be empty.
    ///
    /// In a group that promises order, the messages behind a retried message of the same key are
    /// delivered again after that message.
    pub fn only(failures: impl IntoIterator<Item = (MessageId, Failure)>) -> Self {
        Self(FailureScope::Only(failures.into_iter().collect()))
    }

    /// Fails the whole batch if a listed id is not in the batch. That is a bug in the handler, so
    /// no message may count as a success.
    fn checked(self, batch: &[StartedMessage]) -> FailureScope {
        let FailureScope::Only(failures) = &self.0 else { return self.0 };
        let known: HashSet<_> = batch.iter().map(|message| message.id).collect();
        match failures.keys().find(|id| !known.contains(id)) {
            Some(id) => FailureScope::All(Failure::retry(format_args!(
                "the handler failed message {id}, which is not in its batch"
            ))),
            None => self.0,
        }
    }
}

impl From<Failure> for BatchFailure {
    fn from(failure: Failure) -> Self {
        Self(FailureScope::All(failure))
    }
}

impl<E: Display> From<E> for BatchFailure {
    fn from(error: E) -> Self {
        Failure::retry(error).into()
    }
}

/// Returns the outcome of each message. A message that would overtake a retry of its key is
/// released.
pub fn outcomes(
    batch: &[StartedMessage],
    result: Result<(), BatchFailure>,
) -> Vec<Result<(), Failure>> {
    let Err(failure) = result else { return vec![Ok(()); batch.len()] };
    let (scope, mut blocked_keys) = (failure.checked(batch), HashSet::new());
    let outcome = |message: &'_ StartedMessage| {
        if message.key.as_ref().is_some_and(|key| blocked_keys.contains(key)) {
            return Err(Failure::release());
        }
        let failure = match &scope {
            FailureScope::All(failure) => Some(failure),
            FailureScope::Only(failures) => failures.get(&message.id),
        };
        let Some(failure) = failure else { return Ok(()) };
        if failure.next != Next::Dead {
            blocked_keys.extend(message.key.clone());
        }
        Err(failure.clone())
    };
    batch.iter().map(outcome).collect()
}
